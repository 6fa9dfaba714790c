//! A library's file: finding it, and telling one version from another.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dagrt::model::Call;
use dagrt::text::escaped;

use super::elf::{self, Contents};
use crate::process::Failure;

/// Finds the library's file, and runs none of it. The loader's search path is never used.
pub fn locate(call: &Call, folder: &Path) -> Result<PathBuf, Failure> {
    let joined = folder.join(call.library());
    let path = std::path::absolute(&joined).unwrap_or(joined);
    let metadata = fs::metadata(&path).map_err(|error| match call.library().is_relative() {
        true => {
            refusal(&path, format!("{error}; `library` counts from the task-set file's folder"))
        }
        false => refusal(&path, error),
    })?;
    if !metadata.is_file() {
        return Err(refusal(&path, "it is not a regular file"));
    }
    // The loader maps such a file without looking, and the process dies of SIGBUS.
    if File::open(&path).ok().and_then(|file| elf::stated_length(&file)) > Some(metadata.len()) {
        return Err(refusal(&path, "the file is cut short; copy it again"));
    }
    Ok(path)
}

pub fn refusal(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::input(format!("cannot load {}: {}", escaped(path.display()), escaped(cause)))
}

/// What stood at a path at some moment.
pub struct Version {
    pub path: PathBuf,
    /// With links followed.
    target: PathBuf,
    /// While this is open, no other file gets its inode, by which the loader knows it.
    pub file: File,
    metadata: Metadata,
    pub contents: Contents,
}

impl Version {
    pub fn read(path: &Path) -> std::io::Result<Self> {
        // Opening a pipe would wait.
        if !fs::metadata(path)?.is_file() {
            return Err(std::io::ErrorKind::InvalidInput.into());
        }
        let (file, target) = (File::open(path)?, fs::canonicalize(path)?);
        let (metadata, contents) = (file.metadata()?, Contents::read(&file).unwrap_or_default());
        Ok(Self { path: path.into(), target, file, metadata, contents })
    }

    pub fn inode(&self) -> (u64, u64) {
        (self.metadata.dev(), self.metadata.ino())
    }

    /// Whether `other` is the same file, and nothing has been written to it in between.
    pub fn is(&self, other: &Self) -> bool {
        let written = |it: &Metadata| (it.len(), it.mtime(), it.mtime_nsec());
        self.inode() == other.inode()
            && written(&self.metadata) == written(&other.metadata)
            && self.contents.build_id == other.contents.build_id
    }

    /// Whether `other` has the same code, as far as is known.
    pub fn is_same_build_as(&self, other: &Self) -> bool {
        self.is(other)
            || self.contents.build_id.is_some() && self.contents.build_id == other.contents.build_id
    }

    pub fn has_same_place_as(&self, other: &Self) -> bool {
        self.path == other.path || self.target == other.target
    }
}
