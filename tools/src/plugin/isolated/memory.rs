//! The memory that one child shares with this process: a header, the mailboxes, the nodes' tables,
//! and then their buffers between two pages that the child cannot touch.

use std::ffi::c_void;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, AtomicU64};

use dagrt::model::{Call, NodeId, Task};

use super::mailbox::{Mailbox, Text};
use crate::plugin::buffer::{self, ALIGNMENT, Buffers};
use crate::plugin::channels::table;
use crate::plugin::shared_file::{self, checked, map};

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
    /// Where each node's table begins, in words, and then where the last ends.
    tables: Vec<usize>,
    /// The offset and size of each buffer of each node.
    buffers: Vec<Vec<(usize, usize)>>,
    size: usize,
}

impl Layout {
    pub fn new(task: &Task, mailboxes: usize) -> Self {
        let (page, nodes, mut tables) = (shared_file::page(), task.dag().nodes(), vec![0]);
        nodes.iter().for_each(|node| tables.push(tables[tables.len() - 1] + table::words(node)));
        let control_size = size_of::<Header>() + mailboxes * size_of::<Mailbox>();
        let control_size =
            (control_size + tables[nodes.len()] * size_of::<u64>()).next_multiple_of(page);
        let (mut buffers, mut end) = (Vec::new(), control_size + page);
        for (node, copies) in nodes.iter().zip(buffer::copies(task)) {
            let size = node.call().map_or(0, Call::output_bytes);
            let stride = size.next_multiple_of(ALIGNMENT);
            buffers.push((0..copies).map(|copy| (end + copy * stride, size)).collect());
            end += copies * stride;
        }
        let size = end.next_multiple_of(page) + page;
        Self { mailboxes, page, control_size, tables, buffers, size }
    }

    /// A file of zeroes. Its size is sealed, so the child cannot make this process fault.
    pub fn allocate(&self) -> io::Result<OwnedFd> {
        let file = shared_file::create(c"dagrt")?;
        shared_file::allocate(file.as_fd(), 0, self.size)?;
        shared_file::seal(file.as_fd(), libc::F_SEAL_SHRINK | libc::F_SEAL_GROW)?;
        Ok(file)
    }
}

/// The header, the mailboxes and the tables.
pub struct Control {
    start: *mut c_void,
    size: usize,
    mailboxes: usize,
    tables: Vec<usize>,
}

// SAFETY: it gives access only to atomics.
unsafe impl Send for Control {}
// SAFETY: as above.
unsafe impl Sync for Control {}

impl Control {
    pub fn map(file: BorrowedFd, layout: &Layout) -> io::Result<Self> {
        let (size, mailboxes) = (layout.control_size, layout.mailboxes);
        let start = map(file, 0, size, true)?;
        // SAFETY: the advice changes nothing in this process. A fork must not answer for it.
        unsafe { libc::madvise(start, size, libc::MADV_DONTFORK) };
        Ok(Self { start, size, mailboxes, tables: layout.tables.clone() })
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

    /// The table of the node with this index.
    pub fn words(&self, node: usize) -> &[AtomicU64] {
        let (from, to) = (self.tables[node], self.tables[node + 1]);
        let first = size_of::<Header>() + self.mailboxes * size_of::<Mailbox>();
        // SAFETY: the tables follow the mailboxes, and any bytes are valid.
        unsafe {
            std::slice::from_raw_parts(
                self.start.byte_add(first).cast::<AtomicU64>().add(from),
                to - from,
            )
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
pub struct SharedBuffers(Vec<Vec<(*mut c_void, usize)>>);

impl SharedBuffers {
    pub fn map(file: BorrowedFd, layout: &Layout) -> io::Result<Self> {
        let Layout { page, control_size, size, .. } = *layout;
        let start = map(file, control_size, size - control_size, true)?;
        let at = |offset: usize| start.wrapping_byte_add(offset - control_size);
        for guard in [control_size, size - page] {
            // SAFETY: the page is part of the new mapping, and of no buffer.
            checked(unsafe { libc::mprotect(at(guard), page, libc::PROT_NONE) })?;
        }
        let buffer =
            |&(offset, size)| (if size == 0 { std::ptr::null_mut() } else { at(offset) }, size);
        Ok(Self(layout.buffers.iter().map(|own| own.iter().map(buffer).collect()).collect()))
    }
}

// SAFETY: the layout aligns them and keeps them apart, and the mapping is never removed.
unsafe impl Buffers for SharedBuffers {
    fn output_of(&self, node: NodeId, place: usize) -> (*mut c_void, usize) {
        self.0[node.index()][place % self.0[node.index()].len()]
    }
}
