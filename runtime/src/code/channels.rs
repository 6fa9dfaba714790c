//! Channels as what a subtask reads and writes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::data::{Origin, Source, input, sealed};
use super::ports::{Outlet, Slicer};
use super::{Job, Part};
use crate::channel::raw::RawChannel;
use crate::channel::store::{Store, Taken};
use crate::channel::{Draft, Drafts, Latest, Queue, Sample, Samples};

/// A channel that a task's code has.
#[derive(Clone)]
pub struct Attached {
    pub(crate) channel: RawChannel,
    /// If parts write it.
    pub(crate) slicer: Option<Slicer>,
}

impl Attached {
    fn new(store: &Arc<Store>) -> Self {
        Self { channel: RawChannel(store.clone()), slicer: None }
    }

    pub(super) fn name(&self) -> &str {
        self.channel.0.channel().name()
    }
}

/// # Safety
///
/// The result does not outlast the subtask's call.
#[inline]
unsafe fn take<'a>(job: &Job, store: &Arc<Store>) -> Taken<'a> {
    let inlet = job.ports.inlets_of(job.node).find(|inlet| Arc::ptr_eq(inlet.store(), store));
    let taken = inlet.expect("a subtask has a port for each channel that its code reads").take();
    // SAFETY: the ports outlive the call, and give nothing back before the dag-job has ended.
    unsafe { std::mem::transmute::<Taken<'_>, Taken<'a>>(taken) }
}

#[inline]
fn outlet<'a>(job: &Job<'a>, store: &Arc<Store>) -> &'a Outlet {
    let outlet = job.ports.outlets_of(job.node).find(|it| Arc::ptr_eq(it.end.store(), store));
    outlet.expect("a subtask has a port for each channel that its code writes")
}

impl<T: Send + Sync + 'static> Source for Latest<T> {
    type View<'a> = Sample<'a, T>;

    fn origins(&self, _: &mut Vec<Origin>) {}

    fn channels(&self, into: &mut Vec<Attached>) {
        into.push(Attached::new(&self.store));
    }

    #[inline]
    unsafe fn view<'a>(&'a self, job: &Job) -> Sample<'a, T> {
        // SAFETY: the store has `T`, and a view lasts for one call.
        unsafe { Sample::latest(take(job, &self.store)) }
    }
}

impl<T: Send + Sync + 'static> Source for Queue<T> {
    type View<'a> = Samples<'a, T>;

    fn origins(&self, _: &mut Vec<Origin>) {}

    fn channels(&self, into: &mut Vec<Attached>) {
        into.push(Attached::new(&self.store));
    }

    unsafe fn view<'a>(&'a self, job: &Job) -> Samples<'a, T> {
        // SAFETY: the store has `T`, and a view lasts for one call.
        unsafe { Samples::new(take(job, &self.store)) }
    }
}

input!(&Latest<T> => Latest<T>, Latest::clone);
input!(&Queue<T> => Queue<T>, Queue::clone);

/// What a subtask can write, and how its closure sees it.
///
/// | Channel | The closure gets | Each part of a [`split`](super::WritingSubtaskBuilder::split) gets |
/// |---|---|---|
/// | `&Latest<T>` | [`Draft<T>`] | For a `Vec<E>`, a `Box<[E]>` or an array: a `Draft<[E]>` with its [range](Part::range) of the items |
/// | `&Queue<T>` | [`Drafts<T>`] | The same. The parts' samples are in any order |
/// | a tuple of up to eight | the tuple of their views | |
///
/// Only this crate implements it.
pub trait Writable: sealed::Sealed {
    #[doc(hidden)]
    type Target: Target;

    #[doc(hidden)]
    fn into_target(self) -> Self::Target;
}

/// The owned form of a [`Writable`], which a closure keeps.
pub trait Target: Clone + Send + 'static {
    type View<'a>;

    fn channels(&self, into: &mut Vec<Attached>);

    /// # Safety
    ///
    /// The caller is the only subtask of `job` whose code writes these channels, and asks once.
    unsafe fn view<'a>(&self, job: &Job<'a>) -> Self::View<'a>;
}

/// A [`Target`] that the parts of a split can write together.
pub trait SharedTarget: Target {
    type Share<'a>;

    fn sliced_channels(&self, into: &mut Vec<Attached>);

    /// # Safety
    ///
    /// The task has the sliced channels, only the parts of one split write them, and each asks once.
    unsafe fn share<'a>(&self, job: &Job<'a>, part: Part) -> Self::Share<'a>;
}

impl<T: Send + Sync + 'static> Target for Latest<T> {
    type View<'a> = Draft<'a, T>;

    fn channels(&self, into: &mut Vec<Attached>) {
        into.push(Attached::new(&self.store));
    }

    #[inline]
    unsafe fn view<'a>(&self, job: &Job<'a>) -> Draft<'a, T> {
        let outlet = outlet(job, &self.store);
        let spare = outlet.end.spare(0).expect("a writer has a spare");
        // SAFETY: the store has `T`, and the spare is the caller's alone until that has returned.
        Draft::new(unsafe { &mut *spare.value.cast() }, &outlet.count)
    }
}

impl<T: Send + Sync + 'static> Target for Queue<T> {
    type View<'a> = Drafts<'a, T>;

    fn channels(&self, into: &mut Vec<Attached>) {
        into.push(Attached::new(&self.store));
    }

    unsafe fn view<'a>(&self, job: &Job<'a>) -> Drafts<'a, T> {
        let outlet = outlet(job, &self.store);
        // SAFETY: the store has `T`. Every writer counts first, and the last to end publishes.
        unsafe { Drafts::new(&outlet.end, &outlet.count) }
    }
}

impl<T: Send + Sync + 'static> SharedTarget for Queue<T> {
    type Share<'a> = Drafts<'a, T>;

    fn sliced_channels(&self, into: &mut Vec<Attached>) {
        Target::channels(self, into);
    }

    unsafe fn share<'a>(&self, job: &Job<'a>, _: Part) -> Drafts<'a, T> {
        // SAFETY: any number of subtasks can add to a queue's drafts at once.
        unsafe { Target::view(self, job) }
    }
}

/// # Safety
///
/// `value` is a `T` that nobody else is using.
unsafe fn items<T: AsMut<[E]>, E>(value: *mut ()) -> (*mut (), usize) {
    // SAFETY: the caller's promise.
    let items = unsafe { &mut *value.cast::<T>() }.as_mut();
    (items.as_mut_ptr().cast(), items.len())
}

macro_rules! sliceable {
    ($value:ty $(, $($more:tt)+)?) => {
        impl<E: Send + Sync + 'static $(, $($more)+)?> SharedTarget for Latest<$value> {
            type Share<'a> = Draft<'a, [E]>;

            fn sliced_channels(&self, into: &mut Vec<Attached>) {
                into.push(Attached { slicer: Some(items::<$value, E>), ..Attached::new(&self.store) });
            }

            unsafe fn share<'a>(&self, job: &Job<'a>, part: Part) -> Draft<'a, [E]> {
                let outlet = outlet(job, &self.store);
                let range = part.range(outlet.items.1.load(Relaxed));
                // SAFETY: the slicer has found these items of the spare, and the parts' ranges are apart.
                let own = unsafe {
                    let first = outlet.items.0.load(Relaxed).cast::<E>().add(range.start);
                    std::slice::from_raw_parts_mut(first, range.len())
                };
                Draft::new(own, &outlet.count)
            }
        }
    };
}

sliceable!(Vec<E>);
sliceable!(Box<[E]>);
sliceable!([E; N], const N: usize);

macro_rules! writable {
    ($($name:ident)+) => {$(
        impl<T: Send + Sync + 'static> Writable for &$name<T> {
            type Target = $name<T>;

            fn into_target(self) -> $name<T> {
                self.clone()
            }
        }
    )+};
}

writable!(Latest Queue);

macro_rules! tuple {
    ($($name:ident $index:tt),+) => {
        impl<$($name: Target),+> Target for ($($name,)+) {
            type View<'a> = ($($name::View<'a>,)+);

            fn channels(&self, into: &mut Vec<Attached>) {
                $(self.$index.channels(into);)+
            }

            #[inline]
            unsafe fn view<'a>(&self, job: &Job<'a>) -> Self::View<'a> {
                // SAFETY: the caller's promise covers each member.
                unsafe { ($(self.$index.view(job),)+) }
            }
        }

        impl<$($name: SharedTarget),+> SharedTarget for ($($name,)+) {
            type Share<'a> = ($($name::Share<'a>,)+);

            fn sliced_channels(&self, into: &mut Vec<Attached>) {
                $(self.$index.sliced_channels(into);)+
            }

            unsafe fn share<'a>(&self, job: &Job<'a>, part: Part) -> Self::Share<'a> {
                // SAFETY: the caller's promise covers each member.
                unsafe { ($(self.$index.share(job, part),)+) }
            }
        }

        impl<$($name: Writable + super::Input),+> Writable for ($($name,)+) {
            type Target = ($($name::Target,)+);

            fn into_target(self) -> Self::Target {
                ($(self.$index.into_target(),)+)
            }
        }
    };
}

super::data::for_tuples!(tuple);
