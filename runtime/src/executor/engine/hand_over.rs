//! Replacing a task. The new version has a slot of its own, and takes over in two steps.
//!
//! 1. *The releases pass.* The old version's end with a last number, and the new one's go on from
//!    the next, no sooner than the old one's next release could have come.
//! 2. *The right to run passes,* once the old version's last dag-job has ended. Until then a release
//!    finds the new version busy. If only the timing changes, the code passes with it.
//!
//! Both happen at the task's home, which is the same for all its versions.

use std::time::Duration;

use super::Engine;
use super::start::NOTICE;
use super::task::LiveTask;
use super::turn::Turn;
use crate::model::{Nanos, Task};
use crate::releases::Releases;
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
    /// `last_frame` goes from a pipeline's first stage to its later ones: the last release of the old one.
    pub(crate) fn hand_over(
        &self,
        old: Slot,
        new: Slot,
        at: Nanos,
        last_frame: &mut Nanos,
    ) -> HandOver {
        self.outside_turn(self.home(old), |turn| {
            let (now, at) = (turn.state.now, at.max(turn.state.now));
            // A later stage has to see its frames out, and hands over as soon as it has.
            let to_drain = time_to_drain(turn.state.task(old).timing());
            let (earliest, at) =
                (at, to_drain.map_or(at, |time| at.max(*last_frame) + time.into()));
            turn.state.task(new).predecessor = Some(old);
            let task = turn.state.task(old);
            task.successor = Some(new);
            task.releases.hand_over_at(at);
            turn.look_for_news(old, now);
            turn.plan_release(old);
            turn.cover_next_release(None);
            if to_drain.is_none() {
                *last_frame = turn.state.task(old).releases.last().unwrap_or(at);
            }
            let mut latest = at;
            turn.back_to_releases(old, |it| latest = latest.max(it.hands_over_at().unwrap_or(at)));
            HandOver {
                last_release: turn.state.task(old).releases.last(),
                first_release: turn
                    .state
                    .task(new)
                    .releases
                    .next()
                    .unwrap_or(latest - (at - earliest)),
            }
        })
    }

    /// Lets tasks whose start was put off begin at `earliest`, and notes beside each that has moved
    /// when it starts now.
    pub(crate) fn bring_forward(&self, tasks: &mut [(Slot, Option<Nanos>)], earliest: Nanos) {
        let mut soonest = earliest;
        for domain in &self.domains {
            let is_here = |slot| self.home(slot).index == domain.index;
            if !tasks.iter().any(|&(slot, _)| is_here(slot)) {
                continue;
            }
            self.outside_turn(domain, |turn| {
                soonest = turn.prepare_start(soonest);
                for (slot, start) in tasks.iter_mut().filter(|(slot, _)| is_here(*slot)) {
                    let (now, task) = (turn.state.now, turn.state.task(*slot));
                    let is_added = !task.releases.has_taken_over() && task.predecessor.is_none();
                    // A trigger is accepted as soon as this returns.
                    let is_triggered = task.releases.period().is_none();
                    let at = if is_added && is_triggered { earliest.max(now) } else { soonest };
                    *start = turn.bring_forward(*slot, at);
                }
                turn.cover_next_release(None);
            });
        }
    }
}

impl Turn<'_> {
    /// The soonest start from `earliest` on for which the workers can be ready.
    fn prepare_start(&mut self, earliest: Nanos) -> Nanos {
        // The caller may be an ordinary thread and lose its CPU at any point. With a timer
        // thread waiting for the lock it inherits a priority, and the start is not late.
        let scheduler = &mut self.state.scheduler;
        if let Some(core) = scheduler.longest_idle().or(scheduler.next_victim()) {
            let timer = self.state.wakeups.set_timer(core, self.state.now);
            self.set_timer(timer);
        }
        self.refresh_clock();
        earliest.max(self.state.now + NOTICE)
    }

    fn bring_forward(&mut self, slot: Slot, at: Nanos) -> Option<Nanos> {
        let task = self.state.task(slot);
        let (predecessor, was_started) = (task.predecessor, task.releases.next().is_some());
        if let Some(older) = predecessor {
            let holder = self.back_to_releases(older, |releases| releases.hand_over_sooner(at));
            let [old, new] = pair(&mut self.state.tasks, older, slot);
            new.releases.take_more(&mut old.releases, at, new.inherits_code());
            self.pass_releases(holder);
            self.plan_release(holder);
            self.pass_right_to_run(holder, None);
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

    /// Visits the version in `slot` and the older ones, up to the first that has been started. Returns
    /// that one.
    fn back_to_releases(&mut self, mut slot: Slot, mut visit: impl FnMut(&mut Releases)) -> Slot {
        loop {
            let task = self.state.task(slot);
            visit(&mut task.releases);
            match task.predecessor.filter(|_| task.releases.next().is_none()) {
                Some(older) => slot = older,
                None => return slot,
            }
        }
    }

    /// Unlinks a version that has passed its releases on without keeping one, and only waits for an
    /// older version's dag-job. Otherwise such versions would pile up behind one that is stuck.
    pub(super) fn bypass(&mut self, slot: Slot) {
        // A closed engine's tasks are taken out with their links.
        if self.state.closed {
            return;
        }
        let (now, task) = (self.state.now, self.state.task(slot));
        if task.predecessor.zip(task.successor).is_none() {
            return;
        }
        // While the host withholds the core, nobody else drops the releases that it has left.
        if task.releases.due_at(true).is_some_and(|due| due <= now) {
            self.release(slot);
            self.cover_next_release(None);
        }
        // That release can have found the older version's dag-job ended, and passed on its right to run.
        let task = self.state.task(slot);
        if let Some((older, newer)) = task.predecessor.zip(task.successor)
            && task.releases.are_over()
        {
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
            new.link().point_to(next, self.domain.index);
            if old.timing().handles().is_some() || new.timing().handles().is_some() {
                self.change_handlers(|handlers, state| {
                    let [old, new] = pair(&mut state.tasks, slot, next);
                    handlers.hand_over((slot, old.timing()), (next, new.timing()));
                });
            }
            self.plan_release(slot);
            self.plan_release(next);
            self.pass_right_to_run(slot, None);
            slot = next;
        }
        slot
    }

    /// Takes the second step if it is due. If a dag-job has just `ended`, the first release that has
    /// waited for that begins.
    #[inline]
    pub(super) fn pass_right_to_run(&mut self, mut slot: Slot, ended: Option<Nanos>) {
        while let Some(next) = self.state.task(slot).successor
            && self.state.task(slot).is_drained()
        {
            let [old, new] = pair(&mut self.state.tasks, slot, next);
            new.succeed(old);
            if let Some(release) = ended.and_then(|ended| new.releases.take_queued(ended)) {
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
            self.listen(next, self.state.now);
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
            self.pass_right_to_run(slot, None);
        }
    }
}

/// For a later stage, the longest from the release of a frame to its own.
fn time_to_drain(task: &Task) -> Option<Duration> {
    let is_later = task.stage().is_some_and(|stage| stage.index() > 0);
    is_later.then(|| task.whole().deadline() + task.period())
}

fn pair(tasks: &mut [Option<Box<LiveTask>>], old: Slot, new: Slot) -> [&mut LiveTask; 2] {
    let both = tasks.get_disjoint_mut([old.index(), new.index()]).expect("each has a slot");
    both.map(|task| &mut **task.as_mut().expect("a version is removed only once it has no link"))
}
