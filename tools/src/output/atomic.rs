//! Replacing a file whole: a draft is written beside it, and then renamed over it.
//!
//! The rename replaces a symbolic link. A caller that means the file behind one resolves it first.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// What is on the disk once a commit has returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// Perhaps nothing: for files that can be made again.
    None,
    /// The contents, so that after a power cut the file is the old one or the new one.
    Contents,
    /// The contents and the rename, so that after a power cut the file is the new one.
    ContentsAndName,
}

/// The next contents of a file. Dropping it leaves the file as it was.
pub struct Draft {
    file: NamedTempFile,
    target: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[error("{error}")]
pub struct CommitError {
    pub error: io::Error,
    /// The file has its new contents all the same, though perhaps not on the disk.
    pub is_replaced: bool,
}

impl From<io::Error> for CommitError {
    fn from(error: io::Error) -> Self {
        Self { error, is_replaced: false }
    }
}

impl Draft {
    /// A hidden draft under a name of its own. The file will have `mode`, less the umask.
    pub fn new(target: &Path, mode: u32) -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(".dagrt-").permissions(Permissions::from_mode(mode));
        Ok(Self { file: builder.tempfile_in(folder_of(target))?, target: target.into() })
    }

    /// A draft named `TARGET.new`, for a file with one writer, so that crashes leave at most one.
    pub fn with_fixed_name(target: &Path, mode: u32) -> io::Result<Self> {
        let path = std::path::absolute(target.with_added_extension("new"))?;
        // If one that a crash has left cannot be removed, creating the new one says so.
        let _ = fs::remove_file(&path);
        let file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
        let file = NamedTempFile::from_parts(file, tempfile::TempPath::try_from_path(path)?);
        Ok(Self { file, target: target.into() })
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    pub fn target(&self) -> &Path {
        &self.target
    }

    /// Writes all of the contents, and commits them.
    pub fn save(self, contents: &[u8], durability: Durability) -> Result<(), CommitError> {
        self.file().write_all(contents)?;
        self.commit(durability)
    }

    /// Puts what has been written to [`file`](Self::file) in the target's place.
    pub fn commit(self, durability: Durability) -> Result<(), CommitError> {
        if durability != Durability::None {
            self.file().sync_all()?;
        }
        self.file.persist(&self.target).map_err(io::Error::from)?;
        if durability == Durability::ContentsAndName {
            sync_folder(folder_of(&self.target))
                .map_err(|error| CommitError { error, is_replaced: true })?;
        }
        Ok(())
    }
}

/// Puts a folder's list of names on the disk.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(folder: &Path) -> Vec<String> {
        let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string();
        folder.read_dir().unwrap().map(|entry| name(entry).unwrap()).collect()
    }

    #[test]
    fn a_draft_that_is_dropped_leaves_the_file_as_it_was_and_nothing_beside_it() {
        for open in [Draft::new, Draft::with_fixed_name] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("file");
            fs::write(&path, "old").unwrap();
            open(&path, 0o600).unwrap().file().write_all(b"new").unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), "old");
            assert_eq!(names(folder.path()), ["file"]);
        }
    }

    #[test]
    fn a_draft_with_a_fixed_name_replaces_one_that_a_crash_has_left() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.json");
        fs::write(folder.path().join("state.json.new"), "half of an older one").unwrap();
        let draft = Draft::with_fixed_name(&path, 0o600).unwrap();
        draft.save(b"new", Durability::ContentsAndName).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "new");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(names(folder.path()), ["state.json"]);
    }

    #[test]
    fn a_commit_that_cannot_rename_says_that_nothing_was_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("taken");
        fs::create_dir(&path).unwrap();
        let error = Draft::new(&path, 0o600).unwrap().save(b"new", Durability::None).unwrap_err();
        assert!(!error.is_replaced);
        assert_eq!(names(folder.path()), ["taken"]);
    }
}
