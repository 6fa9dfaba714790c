//! Releasing a task when a channel has a sample for it, or the stage before it a frame.
//!
//! Its [bell](Bell) is armed only while it could accept a release. Whatever comes while it is busy is
//! found when its dag-job ends, so nothing is refused, and no sample is left unread.

use super::Engine;
use super::turn::{Caller, Turn};
use super::wake::Sleeper;
use crate::channel::store::{Bell, Listener};
use crate::code::ports::News;
use crate::model::Nanos;
use crate::scheduler::Slot;

impl Listener for Engine {
    fn hear(&self, bell: &Bell) {
        let (home, slot) = ((bell.address() >> 32) as usize, bell.address() as u32 as usize);
        let Some(home) = self.domains.get(home).filter(|_| self.config.process.is_current()) else {
            return;
        };
        self.outside_turn(home, |turn| {
            let task =
                turn.state.tasks.get(slot).and_then(Option::as_ref).filter(|it| it.is_home());
            let own = task.and_then(|task| task.program().ports.bell());
            if !turn.state.closed && own.is_some_and(|own| std::ptr::eq(own, bell)) {
                turn.listen(Slot::new(slot), turn.state.now);
                turn.cover_next_release(None);
            }
        });
    }
}

impl Turn<'_> {
    /// Lets a task that a descriptor, a channel or a stage releases be released once more. It has
    /// been free for that `since` then.
    #[inline]
    pub(super) fn listen(&mut self, slot: Slot, since: Nanos) {
        let task = self.state.task(slot);
        if task.has_poller() {
            self.wake(Sleeper::Poller(slot));
        } else if task.program().ports.bell().is_some() && !task.is_occupied() {
            self.look_for_news(slot, since);
        }
    }

    pub(super) fn look_for_news(&mut self, slot: Slot, since: Nanos) {
        // A version that has the releases from now on looks when it gets the right to run.
        self.pass_releases(slot);
        let (now, address) = (self.state.now, (self.domain.index << 32 | slot.index()) as u64);
        let task = self.state.task(slot);
        let is_free = task.releases.await_trigger() && !task.is_occupied();
        let ports = &task.program().ports;
        let Some(bell) = ports.bell().filter(|_| is_free) else { return };
        bell.arm(address);
        match ports.news() {
            News::None => {}
            News::Own => {
                bell.disarm();
                let accepted = match self.caller() {
                    Caller::Worker(_) | Caller::Timer(_) => self.accept_trigger(slot, since),
                    _ => self.trigger_from_outside(slot, &mut |_, _| {}),
                };
                debug_assert!(accepted.is_ok(), "a free task takes one trigger");
            }
            News::ForSuccessor => {
                task.releases.hand_over_sooner(now);
                self.pass_releases(slot);
            }
        }
    }
}
