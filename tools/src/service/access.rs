//! Who may use a service's socket and state: which users, and one process at a time.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Whether this user could run code as the service anyway: its own, or root.
pub fn is_trusted(uid: u32) -> bool {
    // SAFETY: `geteuid` has no precondition.
    uid == 0 || uid == unsafe { libc::geteuid() }
}

/// Takes the lock on the file at `path`, or `None` if another process has it. It ends with its
/// holder, however that ends. The file is never deleted: two processes could then lock two files.
pub fn lock(path: &Path) -> io::Result<Option<File>> {
    let mut options = OpenOptions::new();
    options.append(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    let file = options.open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
