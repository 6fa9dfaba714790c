//! Channels between tasks, or between a task and an ordinary thread.
//!
//! A [`Latest`] keeps the latest sample, for any number of readers. A [`Queue`] keeps each sample
//! until its one reader has had it. Both have one writer. Samples are written and read in place, in
//! memory that is allocated at admission, and no end ever waits for another.
//!
//! ```
//! use dagrt::channel::{Freshness, Latest};
//! use dagrt::{Mode, Runtime, TaskBuilder, units::{ms, us}};
//!
//! let frames = Latest::new("frames", vec![0_u8; 1 << 20])?;
//! let brightest = Latest::new("brightest", 0_u8)?;
//!
//! let mut camera = TaskBuilder::new("camera", ms(50));
//! camera.subtask("grab", ms(2)).writes(&frames).run(|_, (), _, mut frame| frame[7] = 200);
//! let mut meter = TaskBuilder::new("meter", ms(50));
//! meter.release_on(&frames);
//! meter.subtask("scan", us(500)).reads(&frames).writes(&brightest).run(|_, frame, _, mut out| {
//!     *out = frame[..16].iter().copied().max().unwrap_or(0);
//! });
//!
//! let runtime = Runtime::builder().mode(Mode::BestEffort).start()?;
//! let tasks = runtime.admit_all([camera.build()?, meter.build()?.limit_releases(1)])?;
//! tasks[1].wait(ms(30_000));
//! let mut reader = brightest.reader();
//! assert_eq!((*reader.read(), reader.read().freshness()), (200, Freshness::Stale));
//! # Ok::<(), dagrt::BoxError>(())
//! ```
//!
//! A dag-job takes a channel's samples when the first of its subtasks that reads it starts, and all
//! its subtasks see the same. What a subtask writes is published when it has returned without failing.
//! A task's next version goes on where the last one left off.

#[cfg(test)]
mod loom_tests;
mod outside;
#[doc(hidden)]
pub mod raw;
pub(crate) mod slot;
pub(crate) mod store;
mod sys;
mod views;

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use crate::model::{Channel, ModelError};
pub use outside::{EndTaken, LatestReader, QueueReader, Writer};
use store::Store;
pub use views::{Draft, Drafts, Freshness, Sample, Samples};

/// A channel that keeps the latest sample. Clones are the same channel.
///
/// It holds two values, and one more for each task or thread that reads it.
pub struct Latest<T> {
    pub(crate) store: Arc<Store>,
    values: Values<T>,
}

/// A channel that keeps each sample until it has been read. Clones are the same channel.
///
/// A sample has its place until the dag-job that reads it has ended. One that finds no place is
/// dropped, and [counted](Self::dropped). It holds twice its capacity in values.
pub struct Queue<T> {
    pub(crate) store: Arc<Store>,
    values: Values<T>,
}

/// The store is shared as an `Arc<Mutex<T>>` is, whose type cannot be weakened either.
type Values<T> = PhantomData<Arc<std::sync::RwLock<T>>>;

struct Value<T>(UnsafeCell<T>);

// SAFETY: the store gives each value either to one writer, or to any number of readers.
unsafe impl<T: Send + Sync> Sync for Value<T> {}

fn store_of<T: Clone + Send + Sync + 'static>(channel: Channel, initial: T) -> Arc<Store> {
    let mut all: Vec<Arc<[Value<T>]>> = Vec::new();
    let allocate = move |count| {
        let values = all.push_mut((0..count).map(|_| Value(initial.clone().into())).collect());
        Ok(values.iter().map(|value| value.0.get().cast()).collect())
    };
    Store::new(channel, Box::new(allocate)).expect("cloning does not fail")
}

impl<T: Clone + Send + Sync + 'static> Latest<T> {
    /// Each of its values begins as a clone of `initial`, which readers see until the first write.
    ///
    /// # Errors
    ///
    /// [`ModelError::BadName`] if no channel can have the name.
    pub fn new(name: &str, initial: T) -> Result<Self, ModelError> {
        let channel = Channel::new(name, size_of::<T>())?;
        Ok(Self { store: store_of(channel, initial), values: PhantomData })
    }
}

impl<T> Latest<T> {
    /// How many samples its readers have [passed over](Sample::passed_over), all of them together.
    pub fn passed_over(&self) -> u64 {
        self.store.passed_over()
    }
}

impl<T: Clone + Send + Sync + 'static> Queue<T> {
    /// One with room for `capacity` samples. Each of its values begins as a clone of `initial`.
    ///
    /// # Errors
    ///
    /// As [`Channel::new`] and [`Channel::with_queue`].
    pub fn new(name: &str, capacity: usize, initial: T) -> Result<Self, ModelError> {
        let channel = Channel::new(name, size_of::<T>())?.with_queue(capacity)?;
        Ok(Self { store: store_of(channel, initial), values: PhantomData })
    }
}

macro_rules! common {
    ($name:ident) => {
        impl<T> $name<T> {
            /// How many samples have been published.
            pub fn written(&self) -> u64 {
                self.store.written()
            }

            /// How many found the queue full, or came from a writer that another had taken over from.
            pub fn dropped(&self) -> u64 {
                self.store.dropped()
            }
        }

        /// What admission knows of it.
        impl<T> AsRef<Channel> for $name<T> {
            fn as_ref(&self) -> &Channel {
                self.store.channel()
            }
        }

        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                Self { store: self.store.clone(), values: PhantomData }
            }
        }

        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.as_ref().name()).finish()
            }
        }
    };
}

common!(Latest);
common!(Queue);
