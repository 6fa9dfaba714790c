//! An allocator that shows who uses it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};

/// The system's allocator, with counts.
#[derive(Default)]
pub struct Counting {
    live_bytes: AtomicIsize,
    is_watching: AtomicBool,
    real_time_calls: AtomicUsize,
}

impl Counting {
    /// For a `#[global_allocator]`.
    pub const fn new() -> Self {
        Self {
            live_bytes: AtomicIsize::new(0),
            is_watching: AtomicBool::new(false),
            real_time_calls: AtomicUsize::new(0),
        }
    }

    /// What has been allocated and not freed.
    pub fn live_bytes(&self) -> isize {
        self.live_bytes.load(SeqCst)
    }

    /// Starts or stops counting the calls of a runtime's real-time threads. Starting resets the count.
    pub fn watch(&self, is_watching: bool) {
        if is_watching {
            self.real_time_calls.store(0, SeqCst);
        }
        self.is_watching.store(is_watching, SeqCst);
    }

    /// How often those threads have allocated or freed while they were watched.
    pub fn real_time_calls(&self) -> usize {
        self.real_time_calls.load(SeqCst)
    }

    fn note(&self, bytes: isize) {
        self.live_bytes.fetch_add(bytes, SeqCst);
        if self.is_watching.load(SeqCst) {
            let mut name = [0_u8; 16];
            // SAFETY: a thread's name takes at most 16 bytes.
            unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
            let is_ordinary =
                name.starts_with(b"dagrt-monitor") || name.starts_with(b"dagrt-awake");
            if name.starts_with(b"dagrt-") && !is_ordinary {
                self.real_time_calls.fetch_add(1, SeqCst);
            }
        }
    }
}

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.note(layout.size() as isize);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        self.note(-(layout.size() as isize));
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}
