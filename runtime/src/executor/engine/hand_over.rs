//! Replacing a task. The new version has a slot of its own, and takes over in two steps.
//!
//! 1. *The releases pass.* The old version's end with a last number, and the new one's go on from
//!    the next, no sooner than the old one's next release could have come.
//! 2. *The right to run passes,* once the old version's last dag-job has ended. Until then a release
//!    finds the new version busy. If only the timing changes, the code passes with it.

use super::turn::Turn;
use super::{Engine, LiveTask};
use crate::model::Nanos;
use crate::scheduler::Slot;

/// The bounds of a hand-over that has been arranged.
pub(crate) struct HandOver {
    /// The old version has no release after this.
    pub(crate) last_release: Option<Nanos>,
    /// The new one has none before this.
    pub(crate) first_release: Nanos,
}

impl Engine {
    /// Gives the task in `new`, which has not been started, the releases of `old` from `at` on.
    pub(crate) fn hand_over(&self, old: Slot, new: Slot, at: Nanos) -> HandOver {
        self.outside_turn(|turn| {
            let at = at.max(turn.state.now);
            turn.state.task(new).predecessor = Some(old);
            let task = turn.state.task(old);
            task.successor = Some(new);
            task.releases.hand_over_at(at);
            turn.pass_releases(old);
            turn.plan_release(old);
            turn.cover_next_release(None);
            HandOver {
                last_release: turn.state.task(old).releases.last(),
                first_release: turn.state.task(new).releases.next().unwrap_or(at),
            }
        })
    }

    /// Lets tasks whose start was put off begin at `earliest`, and notes beside each that has moved
    /// when it starts now.
    pub(crate) fn bring_forward(&self, tasks: &mut [(Slot, Option<Nanos>)], earliest: Nanos) {
        self.outside_turn(|turn| {
            let at = turn.prepare_start(earliest);
            for (slot, start) in tasks {
                // A trigger is accepted as soon as this returns.
                let is_periodic = turn.state.task(*slot).releases.period().is_some();
                let is_added = !turn.state.task(*slot).releases.has_taken_over()
                    && turn.state.task(*slot).predecessor.is_none();
                let at = if is_added && !is_periodic { earliest.max(turn.state.now) } else { at };
                *start = turn.bring_forward(*slot, at);
            }
            turn.cover_next_release(None);
        });
    }
}

impl Turn<'_> {
    fn bring_forward(&mut self, slot: Slot, at: Nanos) -> Option<Nanos> {
        let task = self.state.task(slot);
        let (predecessor, was_started) = (task.predecessor, task.releases.next().is_some());
        if let Some(older) = predecessor {
            let [old, new] = pair(&mut self.state.tasks, older, slot);
            old.releases.hand_over_sooner(at);
            new.releases.take_more(&mut old.releases, at, new.inherits_code());
            self.pass_releases(older);
            self.plan_release(older);
            self.pass_right_to_run(older, false);
        }
        let task = self.state.task(slot);
        if !was_started {
            return task.releases.next().or(Some(at));
        }
        let has_offset = !task.releases.has_taken_over();
        let offset = if has_offset { task.timing().offset().into() } else { Nanos::ZERO };
        let first = task.releases.bring_forward(at + offset)?;
        self.plan_release(slot);
        Some(first - offset)
    }

    /// Unlinks a version that has passed its releases on without keeping one, and only waits for an
    /// older version's dag-job. Otherwise such versions would pile up behind one that is stuck.
    pub(super) fn bypass(&mut self, slot: Slot) {
        let task = self.state.task(slot);
        let Some((older, newer)) = task.predecessor.zip(task.successor) else { return };
        if task.releases.are_over() {
            let [idle, new] = pair(&mut self.state.tasks, slot, newer);
            new.take_place_of(idle);
            self.state.task(older).successor = Some(newer);
        }
    }

    /// Takes the first step if it is due, and returns the slot that has the releases now.
    #[inline]
    pub(super) fn pass_releases(&mut self, mut slot: Slot) -> Slot {
        let now = self.state.now;
        while let Some(next) = self.state.task(slot).successor
            && let Some(rest) = self.state.task(slot).releases.hand_over(now)
        {
            let [old, new] = pair(&mut self.state.tasks, slot, next);
            new.releases.take_over(rest, new.inherits_code());
            new.meters.allow_deferral(new.releases.longest_deferral(now));
            new.link().point_to(next);
            self.state.handlers.hand_over((slot, old.timing()), (next, new.timing()));
            self.plan_release(slot);
            self.plan_release(next);
            self.pass_right_to_run(slot, false);
            slot = next;
        }
        slot
    }

    /// Takes the second step if it is due. If a dag-job has just ended, the first release that has
    /// waited for that begins.
    #[inline]
    pub(super) fn pass_right_to_run(&mut self, mut slot: Slot, has_just_ended: bool) {
        while let Some(next) = self.state.task(slot).successor
            && self.state.task(slot).is_drained()
        {
            let [old, new] = pair(&mut self.state.tasks, slot, next);
            new.succeed(old);
            if has_just_ended && let Some(release) = new.releases.take_queued(self.state.now) {
                self.begin_dag_job(next, release, true);
                return self.plan_release(next);
            }
            // A periodic release that waits begins only at the end of a dag-job.
            if new.releases.period().is_some()
                && let Some((first, count)) = new.releases.drop_queued()
            {
                self.skip(next, first, count, None);
            }
            self.plan_release(next);
            self.resume_polling(next);
            slot = next;
        }
    }

    /// Ends the releases of the task in `slot`, and of the versions that it has yet to succeed.
    pub(super) fn stop_releases(&mut self, mut slot: Slot) {
        loop {
            self.state.task(slot).releases.stop();
            self.plan_release(slot);
            match self.state.task(slot).predecessor {
                Some(earlier) => slot = earlier,
                None => break,
            }
        }
        let mut each = Some(slot);
        while let Some(slot) = each {
            each = self.state.task(slot).successor;
            self.pass_releases(slot);
            self.pass_right_to_run(slot, false);
        }
    }
}

fn pair(tasks: &mut [Option<Box<LiveTask>>], old: Slot, new: Slot) -> [&mut LiveTask; 2] {
    let both = tasks.get_disjoint_mut([old.index(), new.index()]).expect("each has a slot");
    both.map(|task| &mut **task.as_mut().expect("a version is removed only once it has no link"))
}
