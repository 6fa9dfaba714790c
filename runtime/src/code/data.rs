//! Typed data along edges.
//!
//! A subtask's output is one buffer, allocated when the task is built. It needs no lock:
//!
//! 1. Only the producing subtask writes it, and a subtask runs once at a time.
//! 2. Every reader belongs to the same task and comes after the producer in the DAG;
//!    [`TaskBuilder::build`](super::TaskBuilder::build) refuses anything else.
//! 3. A task's dag-jobs run in sequence, so all readers end before the producer runs again.
//! 4. Each of those orderings is that of one thread, or passes through a scheduler's lock or an
//!    atomic count that one side releases and the other acquires.
//! 5. A closure gets references only for the length of its call.
//!
//! In a pipeline all that holds within each stage. An output that a later stage reads has a buffer for
//! each place on the [belt](super::ports::belt), and only the stage that holds a place uses those.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::Index;
use std::sync::{Arc, OnceLock};

use super::Job;
use super::channels::Attached;
use crate::model::NodeId;

/// Tells the builders of a process apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner(pub(super) u64);

/// Where an input comes from: a builder, and one of its subtasks or else its trigger.
pub type Origin = (Owner, Option<NodeId>);

/// A value that the order of subtasks protects, in place of a lock.
pub(super) struct Buffer<T>(pub(super) UnsafeCell<T>);

// SAFETY: the module's rules give each access either exclusive use, from any one thread, or shared
// use beside other readers only.
unsafe impl<T: Send + Sync> Sync for Buffer<T> {}

/// An output's buffer, and those for a pipeline's further places if it needs them.
pub(super) struct Buffers<T> {
    first: Buffer<T>,
    further: OnceLock<Box<[Buffer<T>]>>,
}

impl<T> Buffers<T> {
    pub(super) fn new(value: T) -> Self {
        Self { first: Buffer(UnsafeCell::new(value)), further: OnceLock::new() }
    }

    /// # Safety
    ///
    /// The task has not been built yet.
    pub(super) unsafe fn extend(&self, places: usize, copy: fn(&T) -> T) {
        // SAFETY: no closure can have run.
        let another = |_| Buffer(UnsafeCell::new(copy(unsafe { &*self.first.0.get() })));
        self.further.get_or_init(|| (1..places).map(another).collect());
    }

    #[inline]
    pub(super) fn at(&self, place: usize) -> *mut T {
        let further = place.checked_sub(1).and_then(|place| self.further.get()?.get(place));
        further.unwrap_or(&self.first).0.get()
    }
}

/// A subtask, and the type of what it produces. Pass a reference to it to a later subtask's
/// [`input`](crate::SubtaskBuilder::input) or [`after`](crate::SubtaskBuilder::after).
pub struct Output<T> {
    pub(super) owner: Owner,
    pub(super) node: NodeId,
    pub(super) buffer: Arc<Buffers<T>>,
}

impl<T> Output<T> {
    /// The subtask's id in its DAG.
    pub fn node(&self) -> NodeId {
        self.node
    }

    pub(crate) fn owner(&self) -> Owner {
        self.owner
    }

    /// # Safety
    ///
    /// The subtask does not run while the result lives.
    pub(crate) unsafe fn value(&self, place: usize) -> &T {
        // SAFETY: only the subtask writes it.
        unsafe { &*self.buffer.at(place) }
    }
}

impl<T> Clone for Output<T> {
    fn clone(&self) -> Self {
        Self { owner: self.owner, node: self.node, buffer: self.buffer.clone() }
    }
}

impl<T> fmt::Debug for Output<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Output").field(&self.node).finish()
    }
}

/// Several outputs of one type, as a subtask sees them.
pub struct Outputs<'a, T>(&'a [Output<T>], usize);

impl<'a, T> Outputs<'a, T> {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each of them, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'a T> + use<'a, T> {
        let place = self.1;
        // SAFETY: an `Outputs` exists only as the view of a running reader.
        self.0.iter().map(move |output| unsafe { output.value(place) })
    }
}

impl<T> Index<usize> for Outputs<'_, T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        // SAFETY: an `Outputs` exists only as the view of a running reader.
        unsafe { self.0[index].value(self.1) }
    }
}

impl<T: fmt::Debug> fmt::Debug for Outputs<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// The owned form of an [`Input`], which a closure keeps. Users cannot name it, which seals `Input`.
pub trait Source: Clone + Send + 'static {
    type View<'a>;

    fn origins(&self, into: &mut Vec<Origin>);

    fn channels(&self, _into: &mut Vec<Attached>) {}

    /// # Safety
    ///
    /// The caller is a running subtask of `job` that comes after every origin, in their own task.
    unsafe fn view<'a>(&'a self, job: &Job) -> Self::View<'a>;
}

/// What a subtask can read, and how its closure sees it.
///
/// | Input | The closure gets |
/// |---|---|
/// | `&Output<T>` or `&Payload<T>` | `&T` |
/// | `&[Output<T>]` or `&Vec<Output<T>>` | [`Outputs<T>`] |
/// | [`&Latest<T>`](crate::channel::Latest) | [`Sample<T>`](crate::channel::Sample) |
/// | [`&Queue<T>`](crate::channel::Queue) | [`Samples<T>`](crate::channel::Samples) |
/// | a tuple of up to eight inputs | the tuple of their views |
///
/// Only this crate implements it.
pub trait Input: sealed::Sealed {
    #[doc(hidden)]
    type Source: Source;

    #[doc(hidden)]
    fn into_source(self) -> Self::Source;
}

pub(super) mod sealed {
    pub trait Sealed {}
}

impl Source for () {
    type View<'a> = ();

    fn origins(&self, _: &mut Vec<Origin>) {}

    unsafe fn view(&self, _: &Job) {}
}

impl<T: Send + Sync + 'static> Source for Output<T> {
    type View<'a> = &'a T;

    fn origins(&self, into: &mut Vec<Origin>) {
        into.push((self.owner, Some(self.node)));
    }

    #[inline]
    unsafe fn view(&self, job: &Job) -> &T {
        // SAFETY: the producer has ended, and runs again only in the next dag-job.
        unsafe { self.value(job.place) }
    }
}

impl<T: Send + Sync + 'static> Source for Arc<[Output<T>]> {
    type View<'a> = Outputs<'a, T>;

    fn origins(&self, into: &mut Vec<Origin>) {
        self.iter().for_each(|output| output.origins(into));
    }

    #[inline]
    unsafe fn view(&self, job: &Job) -> Outputs<'_, T> {
        Outputs(self, job.place)
    }
}

macro_rules! input {
    ($input:ty => $source:ty, $convert:expr) => {
        impl<T> $crate::code::data::sealed::Sealed for $input {}

        impl<T: Send + Sync + 'static> $crate::code::Input for $input {
            type Source = $source;

            fn into_source(self) -> $source {
                $convert(self)
            }
        }
    };
}
pub(super) use input;

input!(&Output<T> => Output<T>, Output::clone);
input!(&[Output<T>] => Arc<[Output<T>]>, Arc::from);
input!(&Vec<Output<T>> => Arc<[Output<T>]>, |outputs: &[_]| outputs.into());

macro_rules! tuple {
    ($($name:ident $index:tt),+) => {
        impl<$($name: Source),+> Source for ($($name,)+) {
            type View<'a> = ($($name::View<'a>,)+);

            fn origins(&self, into: &mut Vec<Origin>) {
                $(self.$index.origins(into);)+
            }

            fn channels(&self, into: &mut Vec<Attached>) {
                $(self.$index.channels(into);)+
            }

            #[inline]
            unsafe fn view<'a>(&'a self, job: &Job) -> Self::View<'a> {
                // SAFETY: the caller's promise covers each member's origins.
                unsafe { ($(self.$index.view(job),)+) }
            }
        }

        impl<$($name: Input),+> sealed::Sealed for ($($name,)+) {}

        impl<$($name: Input),+> Input for ($($name,)+) {
            type Source = ($($name::Source,)+);

            fn into_source(self) -> Self::Source {
                ($(self.$index.into_source(),)+)
            }
        }
    };
}

macro_rules! for_tuples {
    ($each:ident) => {
        $each!(A 0, B 1);
        $each!(A 0, B 1, C 2);
        $each!(A 0, B 1, C 2, D 3);
        $each!(A 0, B 1, C 2, D 3, E 4);
        $each!(A 0, B 1, C 2, D 3, E 4, F 5);
        $each!(A 0, B 1, C 2, D 3, E 4, F 5, G 6);
        $each!(A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7);
    };
}
pub(super) use for_tuples;

for_tuples!(tuple);
