//! From a path to text: the one place that limits, decodes and normalises input.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::error::{Fault, FileError, Position};
use super::limits;

/// A file's text, without a byte-order mark and with `\n` for every line end.
///
/// It decodes UTF-8, UTF-16 and UTF-32. Bytes that are not Unicode become U+FFFD, and a task-set
/// file may have them only in comments.
///
/// ```
/// use dagrt::file::{Source, TaskSetFile};
///
/// let stream = &b"version: 1\r\ntasks: 3\r\n"[..];
/// let source = Source::from_stream("standard input", stream)?;
/// assert_eq!(source.text(), "version: 1\ntasks: 3\n");
///
/// let error = TaskSetFile::from_source(&source).unwrap_err();
/// assert!(error.to_string().starts_with("standard input:2:8: "));
/// # Ok::<(), dagrt::file::FileError>(())
/// ```
#[derive(Debug)]
pub struct Source {
    path: Option<PathBuf>,
    folder: Option<PathBuf>,
    text: String,
    /// Whether U+FFFD stands for bytes that are not Unicode, which only a comment may hold.
    damaged: bool,
}

impl Source {
    /// Reads the file at `path`.
    ///
    /// # Errors
    ///
    /// If it cannot be opened or read, and as [`from_bytes`](Self::from_bytes).
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        let file = File::open(path).map_err(|error| unreadable(path, &error))?;
        if file.metadata().is_ok_and(|metadata| metadata.len() > limits::BYTES as u64) {
            return Err(FileError::new(Some(path), "", too_large()));
        }
        let mut source = Self::from_stream(path, file)?;
        if !["/dev/stdin", "/dev/fd", "/proc"].iter().any(|stream| path.starts_with(stream)) {
            let absolute = std::path::absolute(path).map_err(|error| unreadable(path, &error))?;
            source.folder = absolute.parent().map(Path::to_owned);
        }
        Ok(source)
    }

    /// Reads `stream`, which messages call `name`.
    ///
    /// # Errors
    ///
    /// If it cannot be read, and as [`from_bytes`](Self::from_bytes).
    pub fn from_stream(name: impl AsRef<Path>, stream: impl Read) -> Result<Self, FileError> {
        let name = name.as_ref();
        let mut bytes = Vec::new();
        let mut limited = stream.take(limits::BYTES as u64 + 1);
        limited.read_to_end(&mut bytes).map_err(|error| unreadable(name, &error))?;
        let source = Self::decode(&bytes).map_err(|fault| FileError::new(Some(name), "", fault))?;
        Ok(Self { path: Some(name.to_owned()), folder: std::env::current_dir().ok(), ..source })
    }

    /// Decodes `bytes`.
    ///
    /// # Errors
    ///
    /// If there are more than [`limits::BYTES`], or the text holds a zero character.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        Self::decode(bytes).map_err(|fault| FileError::new(None, "", fault))
    }

    /// The text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The absolute folder from which the file's relative paths count: the file's own, or the
    /// current one for a stream. Bytes have none.
    pub fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        if bytes.len() > limits::BYTES {
            return Err(too_large());
        }
        // Without a mark, the zero bytes of a first ASCII character tell (YAML 1.2, section 5.2).
        let (text, damaged) = match bytes {
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
            [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
            [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
            [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
            _ => (String::from_utf8_lossy(bytes).into_owned(), str::from_utf8(bytes).is_err()),
        };
        // Some Windows tools end a file with Ctrl-Z.
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
        if text.contains('\0') {
            return Err(Fault::new("this is not a text file: it holds zero bytes"));
        }
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self { path: None, folder: None, text, damaged })
    }
}

/// Takes `text`, which `source` holds in a string, as that file's text.
pub fn with_text(source: &Source, text: String) -> Source {
    let Source { path, folder, damaged, .. } = source;
    Source { path: path.clone(), folder: folder.clone(), text, damaged: *damaged }
}

/// Checks that a `word` of the text is what the file holds.
///
/// # Errors
///
/// If it lost bytes in decoding.
pub fn check_intact(source: &Source, word: &str, at: Position) -> Result<(), Fault> {
    if source.damaged && word.contains(char::REPLACEMENT_CHARACTER) {
        return Err(at.fault("this text is not valid Unicode; save the file as UTF-8"));
    }
    Ok(())
}

/// Ties a fault to its file.
pub fn file_error(source: &Source, fault: Fault) -> FileError {
    FileError::new(source.path.as_deref(), &source.text, fault)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> (String, bool) {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

/// The characters as text, and whether any was invalid or the `rest` is a cut-off one.
fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> (String, bool) {
    let mut damaged = false;
    let text = characters
        .chain((!rest.is_empty()).then_some(None))
        .inspect(|c| damaged |= c.is_none())
        .map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect();
    (text, damaged)
}

fn unreadable(path: &Path, error: &std::io::Error) -> FileError {
    FileError::new(Some(path), "", Fault::new(format!("cannot read it: {error}")))
}

fn too_large() -> Fault {
    Fault::new(format!("the file is larger than the limit of {} MiB", limits::BYTES >> 20))
}
