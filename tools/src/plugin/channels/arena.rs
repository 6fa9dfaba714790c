//! The memory of one channel's samples: a file that only grows, as each of its processes maps it.
//! A sample's *place* is its offset there.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::{Mutex, OnceLock, PoisonError};

use dagrt::host;
use dagrt::model::Channel;

use crate::plugin::buffer::ALIGNMENT;
use crate::plugin::shared_file;

/// A part of the file that was mapped in one go. No sample lies in two.
struct Chunk {
    offset: usize,
    size: usize,
    start: *mut c_void,
    next: OnceLock<Box<Chunk>>,
}

// SAFETY: it only hands out addresses.
unsafe impl Send for Chunk {}
// SAFETY: as above.
unsafe impl Sync for Chunk {}

pub struct Arena {
    channel: Channel,
    file: File,
    is_writable: bool,
    first: OnceLock<Box<Chunk>>,
    /// How much of the file is mapped.
    mapped: Mutex<usize>,
    /// How many children that have left a step unanswered may still be writing to their drafts.
    pub loose_writers: AtomicU32,
}

impl Arena {
    pub fn new(channel: &Channel) -> io::Result<Self> {
        let file = shared_file::create(c"dagrt-channel")?;
        shared_file::seal(file.as_fd(), libc::F_SEAL_SHRINK)?;
        Ok(Self::of(channel, file, true))
    }

    /// A child's view of an arena. It has nothing until it [catches up](Self::catch_up).
    pub fn of(channel: &Channel, file: OwnedFd, is_writable: bool) -> Self {
        let (first, mapped, loose_writers) = Default::default();
        Self {
            channel: channel.clone(),
            file: file.into(),
            is_writable,
            first,
            mapped,
            loose_writers,
        }
    }

    pub fn channel(&self) -> &Channel {
        &self.channel
    }

    pub fn file(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Adds so many samples of zeroes, and returns their places.
    pub fn grow(&self, count: usize) -> Result<Vec<usize>, String> {
        let mut mapped = self.mapped.lock().unwrap_or_else(PoisonError::into_inner);
        let (offset, stride) = (*mapped, self.channel.bytes().next_multiple_of(ALIGNMENT));
        let size = (count * stride).next_multiple_of(shared_file::page());
        if size > 0 {
            host::internal::has_room_for(size as u64).map_err(|why| why.to_string())?;
            shared_file::allocate(self.file(), offset, size)
                .and_then(|()| self.map_until(&mut mapped, offset + size))
                .map_err(|error| {
                    format!("{error}. Fix: raise RLIMIT_MEMLOCK, or free some memory")
                })?;
        }
        Ok((0..count).map(|index| offset + index * stride).collect())
    }

    /// Maps what the parent has added.
    pub fn catch_up(&self) -> io::Result<()> {
        let mut mapped = self.mapped.lock().unwrap_or_else(PoisonError::into_inner);
        self.map_until(&mut mapped, self.file.metadata()?.len() as usize)
    }

    fn map_until(&self, mapped: &mut usize, end: usize) -> io::Result<()> {
        let (offset, size) = (*mapped, end.saturating_sub(*mapped));
        if size > 0 {
            let start = shared_file::map(self.file(), offset, size, self.is_writable)?;
            let last = self.chunks().last().map_or(&self.first, |last| &last.next);
            let _ = last.set(Box::new(Chunk { offset, size, start, next: OnceLock::new() }));
            *mapped = end;
        }
        Ok(())
    }

    fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        std::iter::successors(self.first.get(), |chunk| chunk.next.get()).map(|chunk| &**chunk)
    }

    /// Null if samples have no bytes. It makes system calls only in a child that was too busy to catch
    /// up when it was told to, and gives `None` if they fail.
    pub fn address(&self, place: usize) -> Option<*mut c_void> {
        if self.channel.bytes() == 0 {
            return Some(ptr::null_mut());
        }
        let find = || {
            let chunk =
                self.chunks().find(|it| (it.offset..it.offset + it.size).contains(&place))?;
            Some(chunk.start.wrapping_byte_add(place - chunk.offset))
        };
        find().or_else(|| self.catch_up().ok().and_then(|()| find()))
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let mut next = self.first.take();
        while let Some(mut chunk) = next {
            // SAFETY: it was mapped with this size, and whoever has an address holds the arena.
            unsafe { libc::munmap(chunk.start, chunk.size) };
            next = chunk.next.take();
        }
    }
}
