//! An output file that is checked before the work starts, and appears whole or not at all.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use dagrt::text::escaped;

use super::atomic::{Draft, Durability};
use crate::process::Failure;

pub struct Destination {
    /// As the user wrote it.
    path: PathBuf,
    writer: BufWriter<File>,
    /// Where it is written until it is complete. A pipe or a device has none.
    draft: Option<Draft>,
    /// The first error of [`append`](Self::append).
    error: Option<io::Error>,
}

impl Destination {
    /// Fails unless `path` can be written and is not the file `input`.
    pub fn open(flag: &str, path: &Path, input: &Path) -> Result<Self, Failure> {
        let refuse = |why: &dyn Display| {
            Failure::input(format!("{flag}: cannot write {}: {why}", escaped(path.display())))
        };
        let existing = fs::metadata(path).ok();
        let input = if input == "-" { Path::new("/dev/stdin") } else { input };
        let identity = |file: &fs::Metadata| (file.is_file(), file.dev(), file.ino());
        let (file, draft) = match &existing {
            _ if path == "-" => {
                return Err(refuse(&"standard output has the results; name a file"));
            }
            _ if path.as_os_str().as_encoded_bytes().ends_with(b"/") || path.is_dir() => {
                return Err(refuse(&"it names a folder"));
            }
            Some(file)
                if file.is_file()
                    && fs::metadata(input)
                        .is_ok_and(|input| identity(&input) == identity(file)) =>
            {
                return Err(refuse(&"it is the input file"));
            }
            Some(file)
                if !file.is_file()
                    || path.starts_with("/dev/stdout")
                    || path.starts_with("/dev/fd") =>
            {
                let file =
                    File::options().append(true).open(path).map_err(|error| refuse(&error))?;
                (file, None)
            }
            _ => {
                let draft = draft_for(path).map_err(|error| refuse(&error))?;
                (draft.file().try_clone().map_err(|error| refuse(&error))?, Some(draft))
            }
        };
        Ok(Self { path: path.into(), writer: BufWriter::new(file), draft, error: None })
    }

    /// The file that it will replace or create, with links followed, unless it is a pipe or a device.
    pub fn target(&self) -> Option<&Path> {
        self.draft.as_ref().map(Draft::target)
    }

    /// Writes a part. After an error nothing more is written, and [`commit`](Self::commit) fails.
    pub fn append(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) {
        if self.error.is_none() {
            self.error = write(&mut self.writer).err();
        }
    }

    pub fn commit(mut self) -> Result<(), Failure> {
        self.append(BufWriter::flush);
        let result = match (self.error, self.draft) {
            (Some(error), _) if error.kind() != io::ErrorKind::BrokenPipe => Err(error),
            (_, None) => Ok(()),
            (_, Some(draft)) => draft.commit(Durability::Contents).map_err(|failed| failed.error),
        };
        result.map_err(|error| {
            Failure::host(format!("cannot write {}: {error}", escaped(self.path.display())))
        })
    }
}

/// A draft of the file that `path` leads to, with the permissions that it has now.
fn draft_for(path: &Path) -> io::Result<Draft> {
    let (target, mode) = match fs::canonicalize(path) {
        Ok(target) => {
            let permissions = File::options().write(true).open(&target)?.metadata()?.permissions();
            (target, permissions.mode())
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(error) => {
            let absolute = std::path::absolute(path)?;
            let (folder, name) = absolute.parent().zip(absolute.file_name()).ok_or(error)?;
            let folder = fs::canonicalize(folder)
                .map_err(|_| io::Error::other("there is no such folder"))?;
            (folder.join(name), 0o666)
        }
    };
    // The error's own message would name the draft, which the user has never heard of.
    Draft::new(&target, mode).map_err(|error| error.kind().into())
}
