//! Releasing a sporadic task from any thread, with a payload.
//!
//! Accepted triggers are numbered in sequence. Each version of the task has a bank to itself, in
//! which dag-job `n` reads place `n % places`. There is a place for each dag-job that can be
//! unfinished at once, so a trigger never writes one that is being read. It writes under the
//! scheduler's lock, before the dag-job can begin.

use std::cell::UnsafeCell;
use std::fmt;
use std::sync::Arc;

use super::Job;
use super::data::{Buffer, Origin, Owner, Source, input};
use super::link::Link;
use crate::grow_list::GrowList;
use crate::model::Task;

/// What becomes of a trigger that comes sooner than one period after the last release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Early {
    /// It is refused.
    Refuse,
    /// It is released as soon as the period allows, if fewer than this many are waiting already.
    Defer(usize),
}

/// How a task is released.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReleaseRule {
    /// `None` for a periodic task.
    pub(crate) early: Option<Early>,
    pub(crate) limit: u64,
}

impl ReleaseRule {
    /// The most dag-jobs that are ever accepted and not finished.
    pub(crate) fn most_unfinished(&self, task: &Task) -> usize {
        let deferred = if let Some(Early::Defer(most)) = self.early { most } else { 0 };
        deferred.max(task.backlog()) + 1
    }
}

/// An accepted trigger. Exactly one dag-job will see its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fired {
    /// Its release is now.
    Released,
    /// Its release is one period after the one before.
    Deferred,
}

/// Why a trigger was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It came early, and [`Early`] lets no more wait. Counted as `refused`.
    #[error("the trigger came sooner than the task's period allows")]
    TooEarly,
    /// The last dag-job is still running, and the backlog is full. Counted as `skipped`.
    #[error("the task is still busy and its backlog is full")]
    Busy,
    /// The task has not been admitted, or its releases have ended.
    #[error("the task is not running")]
    NotRunning,
    /// [`TaskHandle::fire`](crate::TaskHandle::fire) was called for a task that is released in another
    /// way, or that needs a payload.
    #[error("the task is not released in that way; give it `release: trigger`")]
    NoTrigger,
}

/// A refused trigger, with its payload.
#[derive(thiserror::Error)]
#[error("{reason}")]
pub struct Refused<T> {
    reason: Refusal,
    payload: T,
}

impl<T> Refused<T> {
    /// Why it was refused.
    pub fn reason(&self) -> Refusal {
        self.reason
    }

    /// The payload, which no subtask has seen.
    pub fn into_payload(self) -> T {
        self.payload
    }
}

impl<T> fmt::Debug for Refused<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Refused").field(&self.reason).finish()
    }
}

/// A bank is made when a version is admitted, since only then is its backlog known.
type Banks<T> = GrowList<Box<[Buffer<Option<T>>]>>;

fn place_of<T>(banks: &Banks<T>, bank: usize, number: u64) -> *mut Option<T> {
    let places = banks.iter().nth(bank).expect("a version has its bank before it runs");
    places[(number % places.len() as u64) as usize].0.get()
}

/// Releases a sporadic task. Clone it for as many threads as need it.
pub struct Trigger<T = ()> {
    link: Arc<Link>,
    banks: Arc<Banks<T>>,
}

/// The payload of the trigger that released a dag-job, as an [`Input`](crate::Input) for any of the
/// task's subtasks.
pub struct Payload<T> {
    owner: Owner,
    banks: Arc<Banks<T>>,
}

pub(super) fn new<T: Send + Sync + 'static>(
    owner: Owner,
    link: Arc<Link>,
) -> (Trigger<T>, Payload<T>) {
    let banks = Arc::<Banks<T>>::default();
    let own = banks.clone();
    link.carry_payloads(Box::new(move |count| {
        own.push((0..count).map(|_| Buffer(UnsafeCell::new(None))).collect())
    }));
    (Trigger { link, banks: banks.clone() }, Payload { owner, banks })
}

impl<T> Trigger<T> {
    /// Asks for one dag-job. It takes the scheduler's lock briefly and allocates nothing, so a
    /// subtask may call it too. An old payload, long since used, may be dropped here.
    ///
    /// # Errors
    ///
    /// If the trigger comes too early, the task is busy, or it is not running. [`Refused`] has the
    /// [`Refusal`] and hands the payload back.
    pub fn fire(&self, payload: T) -> Result<Fired, Refused<T>> {
        let mut payload = Some(payload);
        // SAFETY: the engine calls this under its lock, with a place that no dag-job uses.
        let mut store = |bank, number| unsafe {
            std::ptr::swap(place_of(&self.banks, bank, number), &mut payload)
        };
        let engine = self.link.engine().ok_or(Refusal::NotRunning);
        let fired = engine.and_then(|engine| engine.fire_through(&self.link, &mut store));
        fired.map_err(|reason| Refused {
            reason,
            payload: payload.expect("a refusal stores nothing"),
        })
    }
}

impl<T: Send + Sync + 'static> Source for Payload<T> {
    type View<'a> = &'a T;

    fn origins(&self, into: &mut Vec<Origin>) {
        into.push((self.owner, None));
    }

    unsafe fn view(&self, job: &Job) -> &T {
        // SAFETY: `job` is a dag-job of this trigger's task, so nothing writes its place until it ends.
        let payload = unsafe { &*place_of(&self.banks, job.ticket.bank, job.ticket.number) };
        payload.as_ref().expect("each dag-job of a triggered task has a payload")
    }
}

input!(&Payload<T> => Payload<T>, Payload::clone);

impl<T> Clone for Trigger<T> {
    fn clone(&self) -> Self {
        Self { link: self.link.clone(), banks: self.banks.clone() }
    }
}

impl<T> Clone for Payload<T> {
    fn clone(&self) -> Self {
        Self { owner: self.owner, banks: self.banks.clone() }
    }
}

impl<T> fmt::Debug for Trigger<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trigger").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Payload<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payload").finish_non_exhaustive()
    }
}
