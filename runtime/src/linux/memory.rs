//! Locking the process's memory.

use std::io;

use nix::sys::mman::{MlockAllFlags, mlockall};

/// Makes every page resident, now and as it is mapped. This lasts for the life of the process:
/// another runtime, or the application, may rely on it too.
pub(super) fn lock_all() -> io::Result<()> {
    Ok(mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)?)
}
