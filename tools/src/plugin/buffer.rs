//! The bytes that a node hands to its successors.

use std::alloc::{Layout, alloc_zeroed, dealloc};
use std::ffi::c_void;

use dagrt::model::{NodeId, Task};

/// A cache line, so that nodes on different cores share none, and enough for any vector type.
pub const ALIGNMENT: usize = 64;
/// No page is smaller.
pub const PAGE: usize = 4096;

/// The outputs of one task's nodes.
///
/// # Safety
///
/// Each is aligned to 64 bytes, overlaps no other, and stays in place for as long as this lives.
pub unsafe trait Buffers {
    /// The start and the size, for the frame with this place. The start of an empty one is null.
    fn output_of(&self, node: NodeId, place: usize) -> (*mut c_void, usize);
}

/// How many buffers each node has: one, or one for each frame if a later stage reads it.
pub fn copies(task: &Task) -> Vec<usize> {
    let (dag, Some(cut)) = (task.dag(), task.cut()) else {
        return vec![1; task.dag().nodes().len()];
    };
    let places = dagrt::remote::places(task.stage_count());
    let crosses =
        |id: NodeId| dag.successors(id).iter().any(|next| cut[next.index()] != cut[id.index()]);
    dag.ids().map(|id| if crosses(id) { places } else { 1 }).collect()
}

// SAFETY: each is an allocation of its own with that alignment, which only its drop frees.
unsafe impl Buffers for Vec<Vec<Buffer>> {
    fn output_of(&self, node: NodeId, place: usize) -> (*mut c_void, usize) {
        let buffer = &self[node.index()][place % self[node.index()].len()];
        (buffer.start(), buffer.size())
    }
}

/// Zeroed and resident. Rust never looks inside.
///
/// A fork would make each of its pages fault again, so one of a page or more is a mapping that a
/// fork leaves alone. A forked child finds zeroes there.
pub struct Buffer {
    /// Null for an empty buffer.
    start: *mut u8,
    layout: Layout,
}

impl Buffer {
    /// `None` if the host has no memory for it.
    pub fn new(size: usize) -> Option<Self> {
        let layout = Layout::from_size_align(size, ALIGNMENT).ok()?;
        if size == 0 {
            return Some(Self { start: std::ptr::null_mut(), layout });
        }
        let start = match size {
            // SAFETY: the size is not zero.
            ..PAGE => unsafe { alloc_zeroed(layout.pad_to_align()) },
            _ => map(size),
        };
        if start.is_null() {
            return None;
        }
        for offset in (0..size).step_by(PAGE).chain([size - 1]) {
            // SAFETY: the offset is inside the allocation.
            unsafe { start.add(offset).write_volatile(0) };
        }
        Some(Self { start, layout })
    }

    pub fn start(&self) -> *mut c_void {
        self.start.cast()
    }

    pub fn size(&self) -> usize {
        self.layout.size()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        match self.size() {
            0 => {}
            // SAFETY: `new` allocated it with this layout.
            1..PAGE => unsafe { dealloc(self.start, self.layout.pad_to_align()) },
            // SAFETY: `new` mapped it with this size.
            size => _ = unsafe { libc::munmap(self.start.cast(), size) },
        }
    }
}

/// Null if the host has no memory for it.
fn map(size: usize) -> *mut u8 {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, and the advice changes nothing in this process.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0);
        if start == libc::MAP_FAILED {
            return std::ptr::null_mut();
        }
        libc::madvise(start, size, libc::MADV_WIPEONFORK);
        start.cast()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults() -> i64 {
        // SAFETY: all zeroes is a valid `rusage`, which the call fills in.
        unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage.ru_minflt
        }
    }

    #[test]
    fn a_fork_makes_the_pages_of_the_heap_fault_again_and_not_those_of_a_buffer() {
        const PAGES: usize = 200;
        let (buffer, mut heap) = (Buffer::new(PAGES * PAGE).unwrap(), vec![1_u8; PAGES * PAGE]);
        // SAFETY: the child only exits.
        unsafe {
            match libc::fork() {
                0 => libc::_exit(0),
                child => libc::waitpid(child, std::ptr::null_mut(), 0),
            }
        };
        let [in_buffer, in_heap] = [buffer.start, heap.as_mut_ptr()].map(|start| {
            let before = faults();
            // SAFETY: both have this many bytes.
            (0..PAGES).for_each(|page| unsafe { start.add(page * PAGE).write_volatile(2) });
            faults() - before
        });
        assert!(in_buffer < 5 && in_heap >= 10, "{in_buffer} and {in_heap} faults");
    }
}
