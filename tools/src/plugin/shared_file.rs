//! Files in memory, which this process shares with its children.

use std::ffi::{CStr, c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

pub fn page() -> usize {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

pub fn create(name: &CStr) -> io::Result<OwnedFd> {
    let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
    // SAFETY: the name is a C string, and the descriptor is new.
    unsafe { Ok(OwnedFd::from_raw_fd(checked(libc::memfd_create(name.as_ptr(), flags))?)) }
}

/// Gives that part of it pages of zeroes.
pub fn allocate(file: BorrowedFd, offset: usize, size: usize) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    checked(unsafe { libc::fallocate(file.as_raw_fd(), 0, offset as _, size as _) }).map(drop)
}

/// It has these seals, and can get no others.
pub fn seal(file: BorrowedFd, seals: c_int) -> io::Result<()> {
    // SAFETY: the command takes no pointer.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals | libc::F_SEAL_SEAL) })
        .map(drop)
}

pub fn map(
    file: BorrowedFd,
    offset: usize,
    size: usize,
    is_writable: bool,
) -> io::Result<*mut c_void> {
    let access = libc::PROT_READ | if is_writable { libc::PROT_WRITE } else { 0 };
    let flags = libc::MAP_SHARED | libc::MAP_POPULATE;
    // SAFETY: the mapping is new.
    let start = unsafe {
        libc::mmap(std::ptr::null_mut(), size, access, flags, file.as_raw_fd(), offset as _)
    };
    if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(start) }
}

pub fn checked(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
