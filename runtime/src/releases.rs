//! One task's releases: when the next is due, which wait, and which are dropped.

use std::collections::VecDeque;
use std::ops::Range;

use crate::code::{Early, Fired, Refusal, ReleaseRule};
use crate::model::{Nanos, Task};

/// A release that has not begun yet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Release {
    pub(crate) number: u64,
    pub(crate) nominal: Nanos,
    /// When its trigger was accepted, if it had one.
    pub(crate) fired: Option<Nanos>,
}

/// The releases that one version of a task leaves to the next.
pub(crate) struct Rest {
    number: u64,
    next_at: Nanos,
    /// When the next could have come, had the hand-over not been put off.
    free_at: Nanos,
    /// How many its limit allowed yet.
    count: u64,
}

/// `is_busy`, in each method, says whether the task has a dag-job in progress, in any version.
pub(crate) struct Releases {
    /// `None` for a periodic task.
    early: Option<Early>,
    period: Nanos,
    backlog: usize,
    /// The next periodic release, or the earliest next triggered one. Never until it is started.
    next_at: Nanos,
    /// If it has taken over: the earliest that the older versions allow its first release to be.
    free_at: Option<Nanos>,
    first_number: u64,
    next_number: u64,
    /// No dag-job has this number or a higher one.
    limit: u64,
    /// Releases from this time on are a newer version's, and have not been passed to it yet.
    hand_over_at: Nanos,
    queue: VecDeque<Release>,
}

impl Releases {
    pub(crate) fn new(task: &Task, rule: ReleaseRule) -> Self {
        Self {
            early: rule.early,
            period: rule.early.map_or(task.period(), |_| task.least_gap()).into(),
            backlog: task.backlog(),
            next_at: Nanos::NEVER,
            free_at: None,
            first_number: 0,
            next_number: 0,
            hand_over_at: Nanos::NEVER,
            limit: rule.limit,
            queue: VecDeque::with_capacity(rule.most_unfinished(task)),
        }
    }

    /// The time between releases, if they come by the clock.
    pub(crate) fn period(&self) -> Option<Nanos> {
        self.early.is_none().then_some(self.period)
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.next_number
    }

    /// The longest that a trigger from `now` on can be deferred.
    pub(crate) fn longest_deferral(&self, now: Nanos) -> Nanos {
        match self.early {
            Some(Early::Defer(most @ 1..)) => {
                self.period.max(self.next_at - now) + Nanos((most as u64 - 1) * self.period.0)
            }
            _ => Nanos::ZERO,
        }
    }

    pub(crate) fn start(&mut self, first: Nanos) {
        self.next_at = first;
    }

    /// The earliest that the next can come, once it has been started.
    pub(crate) fn next(&self) -> Option<Nanos> {
        Some(self.next_at).filter(|&at| at != Nanos::NEVER)
    }

    /// Until when every trigger is refused, if one that is deferred fills its queue.
    pub(crate) fn deferred_until(&self) -> Nanos {
        self.queue.front().map_or(Nanos::ZERO, |release| release.nominal)
    }

    /// The latest nominal release so far, those that wait included.
    pub(crate) fn latest(&self) -> Option<Nanos> {
        (self.next_number > self.first_number).then(|| self.next_at - self.period)
    }

    /// Once it has been stopped or is to hand over: no release comes after this.
    pub(crate) fn last(&self) -> Option<Nanos> {
        match self.limit.saturating_sub(self.next_number) {
            0 => self.latest(),
            _ if self.hand_over_at != Nanos::NEVER => self.latest().max(Some(self.hand_over_at)),
            left => Some(self.next_at + Nanos((left - 1).saturating_mul(self.period.0))),
        }
    }

    pub(crate) fn hand_over_at(&mut self, at: Nanos) {
        self.hand_over_at = at;
    }

    /// From when on its releases are a newer version's, if they have not passed yet.
    pub(crate) fn hands_over_at(&self) -> Option<Nanos> {
        Some(self.hand_over_at).filter(|&at| at != Nanos::NEVER)
    }

    /// When [`hand_over`](Self::hand_over) has to be called, if nothing else calls it sooner.
    pub(crate) fn hand_over_due_at(&self) -> Option<Nanos> {
        self.next().and(self.hands_over_at())
    }

    /// Sets its limit and gives up the rest, as soon as it is known which releases are its own.
    pub(crate) fn hand_over(&mut self, now: Nanos) -> Option<Rest> {
        let (at, left) = (self.hand_over_due_at()?, self.limit - self.next_number);
        let own = match self.early {
            None => (at - self.next_at).0.div_ceil(self.period.0).min(left),
            Some(_) if left > 0 && now.max(self.next_at) < at => return None,
            Some(_) => 0,
        };
        (self.limit, self.hand_over_at) = (self.next_number + own, Nanos::NEVER);
        let after_own = self.next_at + Nanos(own * self.period.0);
        let has_any = self.limit > self.first_number;
        let free_at = if has_any { after_own } else { self.free_at.unwrap_or_default() };
        Some(Rest { number: self.limit, next_at: at.max(after_own), free_at, count: left - own })
    }

    /// Starts with what an older version leaves, and keeps to its limit if it `is_same_task`.
    pub(crate) fn take_over(&mut self, rest: Rest, is_same_task: bool) {
        let count = if is_same_task { self.limit.min(rest.count) } else { self.limit };
        (self.first_number, self.next_number) = (rest.number, rest.number);
        (self.next_at, self.limit) = (rest.next_at, rest.number.saturating_add(count));
        self.free_at = Some(rest.free_at);
    }

    pub(crate) fn has_taken_over(&self) -> bool {
        self.free_at.is_some()
    }

    /// If its releases have not passed to the next version yet, has them pass from `at` on.
    pub(crate) fn hand_over_sooner(&mut self, at: Nanos) {
        if self.hand_over_at != Nanos::NEVER {
            self.hand_over_at = self.hand_over_at.min(at);
        }
    }

    /// Takes the periodic releases from `at` on that `old` has kept for itself. It must not have
    /// accepted a trigger, whose payload is stored under its number.
    pub(crate) fn take_more(&mut self, old: &mut Self, at: Nanos, is_same_task: bool) {
        let is_next = old.limit == self.first_number && self.next_number == self.first_number;
        if old.early.is_some() || !is_next || !self.has_taken_over() {
            return;
        }
        let left = old.limit - old.next_number;
        let own = (at - old.next_at).0.div_ceil(old.period.0);
        if own < left {
            old.limit = old.next_number + own;
            (self.first_number, self.next_number) = (old.limit, old.limit);
            self.limit -= if is_same_task { 0 } else { left - own };
            self.free_at = Some(old.next_at + Nanos(own * old.period.0));
        }
    }

    /// Moves its first release forward to `at`, or as near as the older versions allow, with the
    /// triggers that wait for it. Returns that time, if it is sooner than before. `at` is not past.
    pub(crate) fn bring_forward(&mut self, at: Nanos) -> Option<Nanos> {
        let first = self.queue.front().map_or(self.next(), |release| Some(release.nominal))?;
        let at = at.max(self.free_at.unwrap_or_default());
        if first <= at || self.next_number - self.first_number != self.queue.len() as u64 {
            return None;
        }
        let gain = first - at;
        self.queue.iter_mut().for_each(|release| release.nominal = release.nominal - gain);
        self.next_at = self.next_at - gain;
        Some(at)
    }

    /// Those that wait still begin.
    pub(crate) fn stop(&mut self) {
        self.limit = self.limit.min(self.next_number);
    }

    /// Whether a trigger would be accepted, with none waiting before it.
    pub(crate) fn await_trigger(&self) -> bool {
        self.next_at != Nanos::NEVER && self.next_number < self.limit && self.queue.is_empty()
    }

    pub(crate) fn are_over(&self) -> bool {
        self.have_stopped() && self.queue.is_empty()
    }

    pub(crate) fn have_stopped(&self) -> bool {
        self.next_number >= self.limit && self.hand_over_at == Nanos::NEVER
    }

    /// When [`take_due`](Self::take_due) next has something to do.
    pub(crate) fn due_at(&self, is_busy: bool) -> Option<Nanos> {
        match self.early {
            None => self.next().filter(|_| self.next_number < self.limit),
            Some(_) => self.queue.front().filter(|_| !is_busy).map(|release| release.nominal),
        }
    }

    /// Returns the release to begin, and the numbers of those that are dropped.
    ///
    /// After a stall several periodic releases are due. The oldest runs, late, and the rest find the
    /// task busy: no burst follows, and the phase is kept.
    pub(crate) fn take_due(&mut self, now: Nanos, is_busy: bool) -> (Option<Release>, Range<u64>) {
        if self.early.is_some() {
            return (self.queue.pop_front(), 0..0);
        }
        let (first, nominal, period) = (self.next_number, self.next_at, self.period.0);
        let end = self.limit.min(first + (now - nominal).0 / period + 1);
        let release = |number| Release {
            number,
            nominal: nominal + Nanos((number - first) * period),
            fired: None,
        };
        (self.next_number, self.next_at) = (end, release(end).nominal);

        let mut due = first..end;
        let begins = if is_busy { None } else { due.next().map(release) };
        let room = self.backlog - self.queue.len();
        self.queue.extend(due.by_ref().take(room).map(release));
        (begins, due)
    }

    /// The release that has waited for the dag-job that `ended` then.
    pub(crate) fn take_queued(&mut self, ended: Nanos) -> Option<Release> {
        // A periodic one is queued only once it has found the task busy.
        let is_periodic = self.early.is_none();
        self.queue.pop_front_if(|next| is_periodic || next.nominal <= ended)
    }

    /// Drops those that wait, and returns the first one's number and their count.
    pub(crate) fn drop_queued(&mut self) -> Option<(u64, u64)> {
        let dropped = (self.queue.front()?.number, self.queue.len() as u64);
        self.queue.clear();
        Some(dropped)
    }

    /// Accepts a trigger, as the dag-job with the [next number](Self::next_number), or says why not.
    pub(crate) fn trigger(&mut self, now: Nanos, is_busy: bool) -> Result<Fired, Refusal> {
        if self.next_at == Nanos::NEVER || self.next_number >= self.limit {
            return Err(Refusal::NotRunning);
        }
        let is_early = now < self.next_at;
        let about_to_begin = self.due_at(is_busy).is_some_and(|at| at <= now);
        let waiting = self.queue.len() - usize::from(about_to_begin);
        if is_early && !matches!(self.early, Some(Early::Defer(most)) if waiting < most) {
            return Err(Refusal::TooEarly);
        }
        if !is_early && (is_busy || !self.queue.is_empty()) && waiting >= self.backlog {
            return Err(Refusal::Busy);
        }
        self.queue.push_back(Release {
            number: self.next_number,
            nominal: self.next_at,
            fired: None,
        });
        self.next_number += 1;
        self.restamp(now);
        Ok(if is_early { Fired::Deferred } else { Fired::Released })
    }

    /// Makes the trigger just accepted count from no sooner than `now`.
    pub(crate) fn restamp(&mut self, now: Nanos) {
        let now = now.min(self.hand_over_at);
        if let Some(release) = self.queue.back_mut() {
            (release.nominal, release.fired) = (release.nominal.max(now), Some(now));
            self.next_at = release.nominal + self.period;
        }
    }
}
