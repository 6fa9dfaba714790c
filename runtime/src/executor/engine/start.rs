//! Giving new tasks a common start.
//!
//! The thread that does it may be an ordinary one, and lose its CPU at any point. So it proposes a
//! start to each home in turn, and confirms it only if that has left time enough. A release that finds
//! its start unconfirmed calls it off, and the thread proposes a later one. No first release is late.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::turn::Turn;
use super::{Engine, sys};
use crate::model::Nanos;
use crate::scheduler::Slot;

/// From a proposal to the start, and from the confirmation: time for the workers to wake and plan.
pub(super) const NOTICE: Nanos = Nanos::micros(500);
const LEAST_NOTICE: Nanos = Nanos::micros(300);

const OPEN: u8 = 0;
const CONFIRMED: u8 = 1;
const CALLED_OFF: u8 = 2;

#[derive(Default)]
pub(super) struct Proposal(AtomicU8);

impl Proposal {
    /// Decides it, unless that has been done. Returns whether it is confirmed.
    fn decide(&self, outcome: u8) -> bool {
        let earlier = self.0.compare_exchange(OPEN, outcome, AcqRel, Acquire).err();
        earlier.unwrap_or(outcome) == CONFIRMED
    }
}

impl Engine {
    /// Gives tasks a common start, no sooner than `earliest`, and returns it.
    pub(crate) fn start(&self, slots: &[Slot], earliest: Nanos) -> Nanos {
        let mut slots = slots.to_vec();
        slots.sort_by_key(|&slot| self.home(slot).index);
        let by_home = || slots.chunk_by(|&a, &b| self.home(a).index == self.home(b).index);
        let in_each_home = |act: &dyn Fn(&mut Turn, Slot)| {
            for slots in by_home() {
                self.outside_turn(self.home(slots[0]), |turn| {
                    slots.iter().for_each(|&slot| act(turn, slot));
                    turn.cover_next_release(None);
                });
            }
        };
        in_each_home(&|turn, slot| turn.open(slot, earliest));

        // Kept, so that no turn frees one.
        let (mut proposals, mut notice) = (Vec::new(), NOTICE);
        let start = loop {
            let (start, proposal) = (earliest.max(sys::now() + notice), Arc::<Proposal>::default());
            proposals.push(proposal.clone());
            in_each_home(&|turn, slot| turn.propose(slot, start, &proposal));
            let is_in_time = sys::now() + LEAST_NOTICE <= start;
            if proposal.decide(if is_in_time { CONFIRMED } else { CALLED_OFF }) {
                break start;
            }
            notice += notice;
        };
        in_each_home(&|turn, slot| turn.state.task(slot).proposal = None);
        start
    }
}

impl Turn<'_> {
    /// All of a start but the periodic releases. A trigger is accepted from here on.
    fn open(&mut self, slot: Slot, earliest: Nanos) {
        let (now, home, task) = (self.state.now, self.domain.index, self.state.task(slot));
        if task.releases.period().is_none() {
            task.releases.start(earliest.max(now) + task.timing().offset().into());
            task.meters.allow_deferral(task.releases.longest_deferral(now));
        }
        task.link().point_to(slot, home);
        if task.timing().handles().is_some() {
            let timing = task.timing().clone();
            self.change_handlers(|handlers, _| handlers.set(slot, Some(&timing)));
        }
        self.listen(slot, now);
    }

    fn propose(&mut self, slot: Slot, start: Nanos, proposal: &Arc<Proposal>) {
        let task = self.state.task(slot);
        if task.releases.period().is_some() {
            task.releases.start(start + task.timing().offset().into());
            task.proposal = Some(proposal.clone());
            self.plan_release(slot);
        }
    }

    /// For a task whose release is due.
    #[inline]
    pub(super) fn call_off_unconfirmed_start(&mut self, slot: Slot) {
        let task = self.state.task(slot);
        if task.proposal.as_ref().is_some_and(|proposal| !proposal.decide(CALLED_OFF)) {
            task.releases.start(Nanos::NEVER);
        }
    }
}
