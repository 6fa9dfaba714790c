//! Locking the process's memory.

use std::fs::File;
use std::io::{self, Read};

use nix::sys::mman::{MlockAllFlags, mlockall};

/// Makes every page resident, now and as it is mapped. This lasts for the life of the process:
/// another runtime, or the application, may rely on it too.
pub(super) fn lock_all() -> io::Result<()> {
    Ok(mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)?)
}

/// As [`lock_all`], for a process that has done that before. It leaves out what cannot be accessed,
/// since the guards of workers' stacks would count against the limit.
pub(super) fn lock_again() -> io::Result<()> {
    mlockall(MlockAllFlags::MCL_FUTURE)?;
    // A mapping can vanish between being listed and being locked.
    lock_accessible().or_else(|_| lock_accessible()).or_else(|_| lock_all())
}

/// It runs in a handler of `fork`, so it does not allocate.
fn lock_accessible() -> io::Result<()> {
    let mut maps = File::open("/proc/self/maps")?;
    let (mut chunk, mut line, mut length) = ([0; 1024], [0; 40], 0);
    loop {
        let count = maps.read(&mut chunk)?;
        if count == 0 {
            return Ok(());
        }
        for &byte in &chunk[..count] {
            if byte == b'\n' {
                lock_mapping(&line[..std::mem::take(&mut length)])?;
            } else if length < line.len() {
                line[length] = byte;
                length += 1;
            }
        }
    }
}

/// `line` begins `START-END rw-p`.
fn lock_mapping(line: &[u8]) -> io::Result<()> {
    let mut fields = line.split(|byte| b"- ".contains(byte));
    let mut address = || usize::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
    let (start, end) = address().zip(address()).ok_or(io::ErrorKind::InvalidData)?;
    let access = fields.next().unwrap_or_default();
    // SAFETY: locking changes no byte.
    let fails = access.starts_with(b"r") && unsafe { libc::mlock(start as _, end - start) } != 0;
    // The kernel's own read-only pages cannot be locked, and a fork protects only writable ones.
    if fails && access.starts_with(b"rw") { Err(io::Error::last_os_error()) } else { Ok(()) }
}
