//! An output file that is checked before the work starts, and appears whole or not at all.

use std::fmt::Display;
use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::process::Failure;

pub struct Destination {
    /// As the user wrote it.
    path: PathBuf,
    /// With links followed.
    target: PathBuf,
    writer: BufWriter<File>,
    /// Where it is written until it is complete. A pipe or a device has none.
    draft: Option<TempPath>,
    /// The first error of [`append`](Self::append).
    error: Option<io::Error>,
}

impl Destination {
    /// Fails unless `path` can be written and is not the file `input`.
    pub fn open(flag: &str, path: &Path, input: &Path) -> Result<Self, Failure> {
        let refuse = |why: &dyn Display| {
            Failure::input(format!("{flag}: cannot write {}: {why}", path.display()))
        };
        let existing = fs::metadata(path).ok();
        let input = if input == "-" { Path::new("/dev/stdin") } else { input };
        let identity = |file: &fs::Metadata| (file.is_file(), file.dev(), file.ino());
        let (file, target, draft) = match &existing {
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
                (file, path.to_owned(), None)
            }
            _ => {
                let (file, target, draft) = draft_for(path).map_err(|error| refuse(&error))?;
                (file, target, Some(draft))
            }
        };
        Ok(Self { path: path.into(), target, writer: BufWriter::new(file), draft, error: None })
    }

    /// The file that it will replace or create, unless it is a pipe or a device.
    pub fn target(&self) -> Option<&Path> {
        self.draft.as_ref().map(|_| &*self.target)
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
            (_, Some(draft)) => {
                self.writer.get_ref().sync_all().and_then(|()| Ok(draft.persist(&self.target)?))
            }
        };
        result.map_err(|error| {
            Failure::host(format!("cannot write {}: {error}", self.path.display()))
        })
    }
}

/// A hidden file beside the one that `path` leads to.
fn draft_for(path: &Path) -> io::Result<(File, PathBuf, TempPath)> {
    let (target, permissions) = match fs::canonicalize(path) {
        Ok(target) => {
            let permissions = File::options().write(true).open(&target)?.metadata()?.permissions();
            (target, permissions)
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(error) => {
            let absolute = std::path::absolute(path)?;
            let (folder, name) = absolute.parent().zip(absolute.file_name()).ok_or(error)?;
            let folder = fs::canonicalize(folder)
                .map_err(|_| io::Error::other("there is no such folder"))?;
            (folder.join(name), Permissions::from_mode(0o666))
        }
    };
    let folder = target.parent().unwrap_or(&target);
    let draft =
        tempfile::Builder::new().prefix(".dagrt-").permissions(permissions).tempfile_in(folder);
    // The library's own message would name the draft, which the user has never heard of.
    let (file, draft) = draft.map_err(|error| io::Error::from(error.kind()))?.into_parts();
    Ok((file, target, draft))
}
