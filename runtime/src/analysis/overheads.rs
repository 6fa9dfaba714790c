//! The executor's own costs, as admission counts them.

use std::time::Duration;

use crate::model::Nanos;
use crate::units::us;

/// The executor's own costs. The defaults are fixed, so a verdict is the same on every host.
///
/// Equality compares the times, and not whether [`dispatch`](Self::with_dispatch) was stated.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Overheads {
    dispatch: Duration,
    preemption: Duration,
    migration: Duration,
    release_jitter: Duration,
    hand_off: Duration,
    continuation: Option<Duration>,
    states_dispatch: bool,
}

impl PartialEq for Overheads {
    fn eq(&self, other: &Self) -> bool {
        let times = |it: &Self| {
            let Self { dispatch, preemption, migration, release_jitter, hand_off, .. } = *it;
            (dispatch, preemption, migration, release_jitter, hand_off, it.continuation)
        };
        times(self) == times(other)
    }
}

impl Default for Overheads {
    fn default() -> Self {
        Self {
            dispatch: us(80),
            preemption: us(120),
            migration: us(60),
            release_jitter: us(150),
            hand_off: us(80),
            continuation: None,
            states_dispatch: false,
        }
    }
}

impl Overheads {
    /// No overheads: the ideal machine of the papers.
    pub const ZERO: Self = Self {
        dispatch: Duration::ZERO,
        preemption: Duration::ZERO,
        migration: Duration::ZERO,
        release_jitter: Duration::ZERO,
        hand_off: Duration::ZERO,
        continuation: None,
        states_dispatch: true,
    };

    /// The cost of starting one subtask, waking an idle core included. It is also the cost of
    /// interrupting a busy core to notice a release.
    pub fn dispatch(&self) -> Duration {
        self.dispatch
    }

    /// Whether [`dispatch`](Self::dispatch) was [stated](Self::with_dispatch), and is not the default.
    pub fn states_dispatch(&self) -> bool {
        self.states_dispatch
    }

    /// States [`dispatch`](Self::dispatch). A stated one covers waking all cores at once. The default
    /// covers waking one, and under global EDF admission adds 8 us for each further one.
    #[must_use]
    pub fn with_dispatch(self, dispatch: Duration) -> Self {
        Self { dispatch, states_dispatch: true, ..self }
    }

    /// The cost of starting a subtask that follows another on the same worker, which is charged in
    /// place of [`dispatch`](Self::dispatch) and is never more than that. Unless it has been
    /// stated, it is 20 us or a quarter of `dispatch`, whichever is more.
    ///
    /// Such a subtask is also charged a share of moving the budget timer, which grows with its WCET.
    pub fn continuation(&self) -> Duration {
        self.continuation.unwrap_or(us(20).max(self.dispatch / 4)).min(self.dispatch)
    }

    /// Whether the [`continuation`](Self::continuation) is its own figure, and not a default.
    #[cfg(feature = "file")]
    pub(crate) fn states_continuation(&self) -> bool {
        self.continuation.is_some()
    }

    /// States the [`continuation`](Self::continuation).
    #[must_use]
    pub fn with_continuation(self, continuation: Duration) -> Self {
        Self { continuation: Some(continuation), ..self }
    }

    /// What starting a continuing subtask is charged, by its WCET.
    pub(crate) fn continuing(&self) -> Continuing {
        let (least, most) = (Nanos::from(self.continuation()).0, Nanos::from(self.dispatch).0);
        // Half of what the default dispatch has beyond a continuation is for waking a core.
        Continuing { least, timer_move: (most - least) / if self.states_dispatch { 1 } else { 2 } }
    }

    /// The same with a whole dispatch for every subtask.
    pub(super) fn without_continuation(self) -> Self {
        self.with_continuation(self.dispatch)
    }

    /// The cost of displacing a running job and of resuming it later.
    pub fn preemption(&self) -> Duration {
        self.preemption
    }

    /// Replaces [`preemption`](Self::preemption).
    #[must_use]
    pub fn with_preemption(self, preemption: Duration) -> Self {
        Self { preemption, ..self }
    }

    /// The further cost when a displaced job resumes on another core.
    pub fn migration(&self) -> Duration {
        self.migration
    }

    /// Replaces [`migration`](Self::migration).
    #[must_use]
    pub fn with_migration(self, migration: Duration) -> Self {
        Self { migration, ..self }
    }

    /// The most by which a release is noticed late.
    pub fn release_jitter(&self) -> Duration {
        self.release_jitter
    }

    /// Replaces [`release_jitter`](Self::release_jitter).
    #[must_use]
    pub fn with_release_jitter(self, release_jitter: Duration) -> Self {
        Self { release_jitter, ..self }
    }

    /// The cost of handing a subtask of an [isolated](crate::model::Isolation::Process) task to that
    /// task's process, and of taking it back. A preemption of such a subtask costs this much more.
    pub fn hand_off(&self) -> Duration {
        self.hand_off
    }

    /// Replaces [`hand_off`](Self::hand_off).
    #[must_use]
    pub fn with_hand_off(self, hand_off: Duration) -> Self {
        Self { hand_off, ..self }
    }
}

/// A continuation, and the move of the budget timer that one in a while needs. In nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Continuing {
    least: u64,
    timer_move: u64,
}

impl Continuing {
    /// The executor moves the timer at most once for this much of WCETs and continuations.
    const BETWEEN_MOVES: u64 = 150_000;

    /// The cost before a subtask with this WCET. It rises with that, and is at most a dispatch.
    pub(crate) fn before(self, wcet: u64) -> u64 {
        let span = wcet.saturating_add(self.least);
        match self.timer_move.checked_mul(span).filter(|_| span < Self::BETWEEN_MOVES) {
            Some(product) => self.least + product.div_ceil(Self::BETWEEN_MOVES),
            None => self.least + self.timer_move,
        }
    }
}
