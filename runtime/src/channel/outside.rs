//! The ends of a channel that ordinary threads have. Writing and reading are wait-free for them too.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::store::{Holder, ReadEnd, Store, WriteEnd};
use super::{Latest, Queue, Sample, Samples, Values};
use crate::linux::clock;
use crate::model::Nanos;
use crate::text::escaped;

/// A task or a thread has that end of the channel already.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the channel `{}` has its one {end} already", escaped(channel))]
pub struct EndTaken {
    channel: String,
    end: &'static str,
}

impl EndTaken {
    fn new(store: &Store, end: &'static str) -> Self {
        Self { channel: store.channel().name().into(), end }
    }
}

/// Writes a channel from outside any task. Dropping it lets another writer have the channel.
pub struct Writer<T> {
    end: WriteEnd,
    values: Values<T>,
}

/// Reads a [`Latest`] from outside any task.
pub struct LatestReader<T> {
    end: ReadEnd,
    values: Values<T>,
}

/// Reads a [`Queue`] from outside any task. Dropping it lets another reader have the queue.
pub struct QueueReader<T> {
    end: ReadEnd,
    values: Values<T>,
}

impl<T> Latest<T> {
    /// A reader for the calling thread or any other. It may allocate one more value.
    pub fn reader(&self) -> LatestReader<T> {
        let end = ReadEnd::join(&self.store, Holder::new()).expect("any number can read it");
        LatestReader { end, values: PhantomData }
    }

    /// The writing end, for a thread.
    ///
    /// # Errors
    ///
    /// If an admitted task or another [`Writer`] has it.
    pub fn writer(&self) -> Result<Writer<T>, EndTaken> {
        Writer::new(&self.store)
    }
}

impl<T> Queue<T> {
    /// The reading end, for a thread.
    ///
    /// # Errors
    ///
    /// If an admitted task or another [`QueueReader`] has it.
    pub fn reader(&self) -> Result<QueueReader<T>, EndTaken> {
        let end = ReadEnd::join(&self.store, Holder::new());
        let end = end.map_err(|_| EndTaken::new(&self.store, "reader"))?;
        Ok(QueueReader { end, values: PhantomData })
    }

    /// The writing end, for a thread.
    ///
    /// # Errors
    ///
    /// If an admitted task or another [`Writer`] has it.
    pub fn writer(&self) -> Result<Writer<T>, EndTaken> {
        Writer::new(&self.store)
    }
}

impl<T> Writer<T> {
    fn new(store: &Arc<Store>) -> Result<Self, EndTaken> {
        let end =
            WriteEnd::join(store, Holder::new()).map_err(|_| EndTaken::new(store, "writer"))?;
        Ok(Self { end, values: PhantomData })
    }

    /// Publishes `value`, and drops an older one. Returns false if a queue was full.
    ///
    /// If that releases a task, it takes the scheduler's lock briefly, as a trigger does.
    pub fn write(&mut self, value: T) -> bool {
        self.write_with(|place| *place = value)
    }

    /// The same for what `fill` writes in place, over some older value.
    #[inline]
    pub fn write_with(&mut self, fill: impl FnOnce(&mut T)) -> bool {
        let now = Nanos(self.end.store().virtual_now.load(Relaxed));
        self.publish(if now == Nanos::ZERO { clock::now() } else { now }, fill)
    }

    /// The same for a sample whose [origin](Sample::origin) is not now.
    pub fn write_from(&mut self, origin: Instant, fill: impl FnOnce(&mut T)) -> bool {
        self.publish(clock::reading_at(origin), fill)
    }

    #[inline]
    fn publish(&mut self, origin: Nanos, fill: impl FnOnce(&mut T)) -> bool {
        let slot = self.end.spare(0).expect("a writer has a spare");
        // SAFETY: the slot has a `T`, and a spare is its writer's alone.
        fill(unsafe { &mut *slot.value.cast() });
        let is_published = self.end.publish(1, origin, &[]) == 1;
        self.end.ring();
        is_published
    }
}

impl<T> LatestReader<T> {
    /// The latest sample.
    #[inline]
    pub fn read(&mut self) -> Sample<'_, T> {
        self.end.give_back();
        // SAFETY: the sample borrows this reader, which alone can give it back.
        unsafe { Sample::latest(self.end.take()) }
    }

    /// Sleeps until there is a fresh sample or `limit` has passed, and returns whether there is one.
    ///
    /// Waking this thread costs the writer a system call, which counts towards a subtask's WCET.
    pub fn wait(&mut self, limit: Duration) -> bool {
        self.end.give_back();
        self.end.wait(limit)
    }
}

impl<T> QueueReader<T> {
    /// Shows `look` all that the queue holds, and then frees their places. If `look` panics, the next
    /// call has the same samples.
    pub fn read<R>(&mut self, look: impl FnOnce(Samples<'_, T>) -> R) -> R {
        // SAFETY: nothing of the samples outlasts the call.
        let result = look(unsafe { Samples::new(self.end.take()) });
        self.end.give_back();
        result
    }

    /// As [`LatestReader::wait`], until the queue has a sample.
    pub fn wait(&mut self, limit: Duration) -> bool {
        self.end.wait(limit)
    }
}

macro_rules! debug {
    ($($name:ident)+) => {$(
        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let name = self.end.store().channel().name();
                f.debug_tuple(stringify!($name)).field(&name).finish()
            }
        }
    )+};
}

debug!(Writer LatestReader QueueReader);
