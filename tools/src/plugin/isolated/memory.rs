//! The memory that one child shares with this process: a header, the mailboxes, and then the nodes'
//! buffers between two pages that the child cannot touch.

use std::ffi::c_void;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::AtomicU32;

use dagrt::model::{Call, NodeId, Task};

use super::mailbox::{Mailbox, Text};
use crate::plugin::buffer::{ALIGNMENT, Buffers};

/// Any bytes are a valid one.
#[repr(C, align(64))]
pub struct Header {
    /// Not zero while a removal or a shutdown has run out of time.
    pub is_cancelled: AtomicU32,
    /// What the crash handler has found.
    pub last_words: Text,
}

/// Where things are. Both processes work it out from the same task.
pub struct Layout {
    mailboxes: usize,
    page: usize,
    control_size: usize,
    /// Each node's offset and size.
    buffers: Vec<(usize, usize)>,
    size: usize,
}

impl Layout {
    pub fn new(task: &Task, mailboxes: usize) -> Self {
        // SAFETY: the call takes no pointer.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let control_size =
            (size_of::<Header>() + mailboxes * size_of::<Mailbox>()).next_multiple_of(page);
        let (mut buffers, mut end) = (Vec::new(), control_size + page);
        for node in task.dag().nodes() {
            let size = node.call().map_or(0, Call::output_bytes);
            buffers.push((end, size));
            end += size.next_multiple_of(ALIGNMENT);
        }
        Self { mailboxes, page, control_size, buffers, size: end.next_multiple_of(page) + page }
    }

    /// A file of zeroes. Its size is sealed, so the child cannot make this process fault.
    pub fn allocate(&self) -> io::Result<OwnedFd> {
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
        let seals = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_SEAL;
        // SAFETY: the name is a C string, and the descriptor is new.
        unsafe {
            let file = OwnedFd::from_raw_fd(checked(libc::memfd_create(c"dagrt".as_ptr(), flags))?);
            checked(libc::fallocate(file.as_raw_fd(), 0, 0, self.size as libc::off_t))?;
            checked(libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals))?;
            Ok(file)
        }
    }
}

/// The header and the mailboxes.
pub struct Control {
    start: *mut c_void,
    size: usize,
    mailboxes: usize,
}

// SAFETY: it gives access only to atomics.
unsafe impl Send for Control {}
// SAFETY: as above.
unsafe impl Sync for Control {}

impl Control {
    pub fn map(file: BorrowedFd, layout: &Layout) -> io::Result<Self> {
        let (size, mailboxes) = (layout.control_size, layout.mailboxes);
        let start = map(file, 0, size)?;
        // SAFETY: the advice changes nothing in this process. A fork must not answer for it.
        unsafe { libc::madvise(start, size, libc::MADV_DONTFORK) };
        Ok(Self { start, size, mailboxes })
    }

    pub fn header(&self) -> &Header {
        // SAFETY: the mapping begins with one, and any bytes are valid.
        unsafe { &*self.start.cast() }
    }

    pub fn mailboxes(&self) -> &[Mailbox] {
        // SAFETY: this many follow the header, and any bytes are valid.
        unsafe {
            std::slice::from_raw_parts(self.start.cast::<Header>().add(1).cast(), self.mailboxes)
        }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from the mapping any more.
        unsafe { libc::munmap(self.start, self.size) };
    }
}

/// The child's view of the buffers, which lasts for its life.
pub struct SharedBuffers(Vec<(*mut c_void, usize)>);

impl SharedBuffers {
    pub fn map(file: BorrowedFd, layout: &Layout) -> io::Result<Self> {
        let Layout { page, control_size, size, .. } = *layout;
        let start = map(file, control_size, size - control_size)?;
        let at = |offset: usize| start.wrapping_byte_add(offset - control_size);
        for guard in [control_size, size - page] {
            // SAFETY: the page is part of the new mapping, and of no buffer.
            checked(unsafe { libc::mprotect(at(guard), page, libc::PROT_NONE) })?;
        }
        let buffer =
            |&(offset, size)| (if size == 0 { std::ptr::null_mut() } else { at(offset) }, size);
        Ok(Self(layout.buffers.iter().map(buffer).collect()))
    }
}

// SAFETY: the layout aligns them and keeps them apart, and the mapping is never removed.
unsafe impl Buffers for SharedBuffers {
    fn output_of(&self, node: NodeId) -> (*mut c_void, usize) {
        self.0[node.index()]
    }
}

fn map(file: BorrowedFd, offset: usize, size: usize) -> io::Result<*mut c_void> {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_POPULATE);
    // SAFETY: the mapping is new.
    let start = unsafe {
        libc::mmap(std::ptr::null_mut(), size, access, flags, file.as_raw_fd(), offset as _)
    };
    if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(start) }
}

pub fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
