//! The lines that one step in a child has logged, which its worker passes on when it is back.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32};

use dagrt::Job;
use dagrt::log::LINE_BYTES;

use crate::plugin::log_line;

/// A step's further lines are dropped.
const ROOM: usize = 16;

/// Any bytes are a valid one.
#[repr(C)]
pub struct Lines {
    count: AtomicU32,
    lines: [Line; ROOM],
}

#[repr(C)]
struct Line {
    level: AtomicU8,
    length: AtomicU8,
    bytes: [AtomicU8; LINE_BYTES],
}

impl Lines {
    pub fn write(&self, level: c_int, text: &[u8]) {
        let count = self.count.load(Relaxed);
        if let Some(line) = self.lines.get(count as usize) {
            line.bytes.iter().zip(text).for_each(|(place, &byte)| place.store(byte, Relaxed));
            line.length.store(text.len().min(LINE_BYTES) as u8, Relaxed);
            line.level.store(level.clamp(0, u8::MAX.into()) as u8, Relaxed);
        }
        self.count.store(count.saturating_add(1), Release);
    }

    /// It also has the lines of a step that has crashed.
    pub fn forward(&self, job: &Job) {
        let count = self.count.load(Acquire) as usize;
        if count == 0 {
            return;
        }
        for line in self.lines.iter().take(count) {
            let bytes = line.bytes.each_ref().map(|byte| byte.load(Relaxed));
            let length = LINE_BYTES.min(line.length.load(Relaxed).into());
            log_line::forward(job, line.level.load(Relaxed).into(), &bytes[..length]);
        }
        job.count_dropped_lines(count.saturating_sub(ROOM) as u64);
        self.count.store(0, Relaxed);
    }
}
