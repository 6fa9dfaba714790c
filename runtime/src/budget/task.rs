//! What a task's dag-jobs have taken beyond their budgets, and where the current one ranks.
//!
//! A dag-job begins at full rank, unless it waited in a backlog or its task is in debt. Once it
//! overruns it is *demoted*: it ranks below every dag-job that is within budget. It is *contained*,
//! and leaves the real-time class, when it has overrun and is past its deadline, or when its core
//! has no [room](Shares::room) for demoted work.
//!
//! Under lanes each lane has a budget and a debt of its own, and [adopts](TaskBudget::adopt) what
//! the others have found about the dag-job.

use super::grants::{Begun, Grant, Grants};
use super::ruling::{Finding, Ruling, Standing};
use super::shares::{Activity, Shares};
use super::subtask::{CONFIRM_AFTER, Check, Reading, SubtaskBudget};
use crate::model::{CoreId, Nanos, NodeId, OnOverrun, Placement, Task};
use crate::scheduler::Batch;

/// A subtask that has ended is reported as an overrun only if it exceeded its WCET by more than
/// this, or if small excesses add up to more than the lag.
const REPORTED_EXCESS: Nanos = Nanos::micros(100);
/// Added to the time that ranks a demoted dag-job: those that have overrun a little come first, by
/// their deadlines, then those that are [far behind](TaskBudget::is_far_behind), and then the
/// contained ones.
const FAR_BEHIND_RANK: Nanos = Nanos(1 << 61);
const CONTAINED_RANK: Nanos = Nanos(1 << 62);
/// Contained dag-jobs take turns this long, so that an endless one does not starve the others. So do
/// those that have overrun and are far behind.
const SLICE: Nanos = Nanos::micros(10_000);
/// With less room than this, staying in the real-time class is not worth another check.
const LEAST_ROOM: Nanos = Nanos::micros(500);

#[derive(Debug, Default)]
struct DagJob {
    deadline: Nanos,
    was_queued: bool,
    is_reported: bool,
    is_demoted: bool,
    /// It was demoted for an overrun of its own, at this time.
    overran_at: Option<Nanos>,
    /// Its next check, which is due at once, contains it.
    must_leave: bool,
    is_contained: bool,
    /// What its finished subtasks took beyond their budgets, with each held to the lag.
    excess: Nanos,
    /// What they can have taken beyond their budgets at full rank, and what they left.
    owed: Nanos,
    repaid: Nanos,
}

#[derive(Debug)]
pub(crate) struct TaskBudget {
    task: Task,
    grants: Grants,
    may_demote: bool,
    lag: Nanos,
    /// What past dag-jobs took beyond their budgets at full rank, before they could be stopped.
    debt: Nanos,
    /// Some of that is older than the last dag-job.
    is_debt_old: bool,
    current: DagJob,
}

/// How long past its budget a subtask runs before its first check. Moving a timer costs
/// microseconds, and the lag is also how seldom a run of short subtasks has to pay that.
fn lag(task: &Task) -> Nanos {
    Nanos(Nanos::from(task.dag().volume()).0 / 4).clamp(Nanos::micros(200), Nanos::micros(1000))
}

/// The most work beyond its budgets that `task` can do at full rank within any one window, if its
/// subtasks only compute. `docs/containment.md` derives it.
pub(crate) fn overshoot(task: &Task, cores: usize, placement: Option<&Placement>) -> Nanos {
    let (accounts, started) = match placement {
        Some(placement) => (placement.cores().len() as u64, 1),
        None => (1, task.dag().width_bound().min(cores + 1) as u64),
    };
    Nanos(accounts * 3 * (lag(task).0 + started * (lag(task) + CONFIRM_AFTER).0))
}

impl TaskBudget {
    pub(crate) fn new(task: &Task) -> Self {
        Self {
            task: task.clone(),
            grants: Grants::new(task.dag()),
            may_demote: task.on_overrun() == OnOverrun::Contain,
            lag: lag(task),
            debt: Nanos::ZERO,
            is_debt_old: false,
            current: DagJob::default(),
        }
    }

    /// For the task's lane on `core`.
    pub(crate) fn of_lane(task: &Task, placement: &Placement, core: CoreId) -> Self {
        Self { grants: Grants::along(task.dag(), placement.lane(core)), ..Self::new(task) }
    }

    pub(crate) fn standing(&self) -> Standing {
        let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        Standing(
            bit(self.current.is_demoted, Standing::DEMOTED)
                | bit(self.has_overrun(), Standing::OVERRUN)
                | bit(self.is_contained(), Standing::CONTAINED),
        )
    }

    /// Takes on what another lane has found about the current dag-job.
    pub(crate) fn adopt(&mut self, other: Standing, now: Nanos) -> Ruling {
        let news = other.0 & !self.standing().0;
        self.current.is_demoted |= news & Standing::DEMOTED != 0;
        self.current.is_contained |= news & Standing::CONTAINED != 0;
        if news & Standing::OVERRUN != 0 {
            self.current.overran_at = Some(now);
        }
        let demotes = news != 0 && self.current.is_demoted;
        Ruling { reports: false, demotes, contains: news & Standing::CONTAINED != 0 }
    }

    /// The batch that `first` had claimed, at full rank, has been recalled. Those of its subtasks that
    /// have ended kept to their WCETs.
    pub(crate) fn settle_batch(&mut self, first: NodeId, batch: Batch, begun: Begun) {
        let wcets = self.grants.settle_batch(first, batch, begun);
        if self.debt + self.current.owed > Nanos::ZERO {
            self.current.repaid = self.current.repaid + wcets - begun.after;
        }
    }

    #[inline]
    pub(crate) fn lag(&self) -> Nanos {
        self.lag
    }

    #[inline]
    pub(crate) fn is_contained(&self) -> bool {
        self.current.is_contained
    }

    /// Whether the current dag-job has been found past its budget.
    pub(crate) fn has_overrun(&self) -> bool {
        self.current.overran_at.is_some()
    }

    /// Begins a dag-job, which may have been `queued` behind the last. Returns whether it begins
    /// demoted: with its old deadline, a backlog would outrank everyone in a burst that no test
    /// counts.
    pub(crate) fn begin(&mut self, deadline: Nanos, queued: bool) -> bool {
        let is_demoted = self.may_demote && (queued || self.is_debt_old && self.debt > self.lag);
        self.current = DagJob { deadline, was_queued: queued, is_demoted, ..DagJob::default() };
        self.grants.begin_dag_job();
        is_demoted
    }

    #[inline(always)]
    fn grant(&mut self, node: NodeId) -> Grant {
        self.grants.grant(self.task.dag(), node, self.current.is_demoted)
    }

    /// A subtask starts on `core`. Returns the time of its first check.
    #[inline(always)]
    pub(crate) fn start(
        &mut self,
        node: NodeId,
        core: CoreId,
        now: Nanos,
        shares: &mut Shares,
    ) -> Nanos {
        let after = self.grant(node).budget + self.lag;
        self.occupy(after, core, now, shares)
    }

    /// A subtask has `core` from `now` on, and its budget calls for a check `after` this long.
    /// Returns when to check it.
    #[inline(always)]
    pub(crate) fn occupy(
        &mut self,
        after: Nanos,
        core: CoreId,
        now: Nanos,
        shares: &mut Shares,
    ) -> Nanos {
        if self.current.is_demoted {
            return now + self.limit(after, core, now, shares);
        }
        shares.note(core, Activity::Counted, now);
        now + after
    }

    /// How long a subtask of a demoted dag-job may run unchecked.
    #[cold]
    fn limit(&mut self, after: Nanos, core: CoreId, now: Nanos, shares: &mut Shares) -> Nanos {
        if self.is_contained() {
            shares.note(core, Activity::Nothing, now);
            return SLICE;
        }
        if !self.has_overrun() && !self.current.was_queued && now < self.current.deadline {
            // It is demoted for a debt, and does no more than admission counted.
            shares.note(core, Activity::Counted, now);
            return after;
        }
        shares.note(core, Activity::Extra, now);
        let room = shares.room(core, now, self.is_far_behind(now));
        let DagJob { deadline, overran_at, must_leave, .. } = &mut self.current;
        *must_leave |= match overran_at {
            Some(_) => room < LEAST_ROOM || now >= *deadline,
            None => room < after,
        };
        match overran_at {
            _ if *must_leave => Nanos::ZERO,
            Some(_) => SLICE.min(room).min(*deadline - now),
            None => after,
        }
    }

    /// Whether its deadline would contain the dag-job.
    pub(crate) fn leaves_at_deadline(&self) -> bool {
        self.may_demote && self.has_overrun() && !self.is_contained()
    }

    /// The dag-job has missed its deadline. One without a core has no check to find that.
    pub(crate) fn miss(&mut self) -> Ruling {
        let contains = self.leaves_at_deadline();
        self.current.is_contained |= contains;
        Ruling { reports: false, demotes: contains, contains }
    }

    /// Whether the dag-job is past its deadline, or overran longer ago than all of it should take.
    fn is_far_behind(&self, now: Nanos) -> bool {
        let volume = Nanos::from(self.task.dag().volume());
        now >= self.current.deadline || self.current.overran_at.is_some_and(|at| now - at > volume)
    }

    /// What ranks a dag-job that is demoted `now` among the other demoted ones.
    pub(crate) fn demoted_rank(&self, now: Nanos) -> Nanos {
        match self.current.deadline {
            _ if self.is_contained() => now + CONTAINED_RANK,
            _ if self.is_far_behind(now) => now + FAR_BEHIND_RANK,
            deadline => deadline,
        }
    }

    /// The check on the subtask that has `core`, which is due. `started` is `None` if its code has
    /// not begun yet.
    pub(crate) fn check(
        &mut self,
        node: NodeId,
        started: Option<(&mut SubtaskBudget, Reading)>,
        core: CoreId,
        now: Nanos,
        shares: &mut Shares,
    ) -> Finding {
        let mut finding = Finding::default();
        let (budget, mut after) = (self.grant(node).budget, Nanos::NEVER);
        match started {
            _ if self.has_overrun() => {
                finding.ruling.demotes = self.may_demote && self.is_far_behind(now)
            }
            _ if self.current.must_leave => {}
            None => after = budget + self.lag,
            Some((subtask, reading)) => match subtask.check(reading, budget, self.lag) {
                Check::Again { after: wait, asks_kernel } => {
                    (after, finding.asks_kernel) = (wait, asks_kernel)
                }
                Check::Overrun { spent, blocked } => {
                    let ruling = self.rule(true, true, now);
                    finding = Finding { ruling, spent, blocked, ..finding };
                }
            },
        }
        finding.ruling.demotes |= self.is_contained();
        finding.next_at = self.occupy(after, core, now, shares);
        if std::mem::take(&mut self.current.must_leave) {
            self.current.is_contained = true;
            (finding.ruling.demotes, finding.ruling.contains) = (true, true);
            finding.next_at = self.occupy(after, core, now, shares);
        }
        finding
    }

    /// A subtask has ended, having `used` this much CPU time of its own accord.
    #[inline(always)]
    pub(crate) fn settle(
        &mut self,
        node: NodeId,
        subtask: &SubtaskBudget,
        used: Nanos,
        now: Nanos,
    ) -> Ruling {
        let grant = self.grants.granted(node);
        // One that slept kept its core from others all the same, and cannot pass that time on.
        let took = used.max(subtask.held(now));
        self.grants.pass_on(node, grant.budget - took);
        let is_clean = used <= subtask.allowed(grant.wcet, self.lag) && !subtask.is_condemned();
        // Written only when it matters, since every core shares this cache line.
        if is_clean && self.debt + self.current.owed == Nanos::ZERO {
            return Ruling::default();
        }
        self.account(grant, subtask, used, took, now)
    }

    #[cold]
    fn account(
        &mut self,
        Grant { wcet, budget, is_demoted }: Grant,
        subtask: &SubtaskBudget,
        used: Nanos,
        took: Nanos,
        now: Nanos,
    ) -> Ruling {
        let (lag, current) = (self.lag, &mut self.current);
        let excess = used - subtask.allowed(budget, lag);
        if is_demoted {
            current.repaid += wcet + subtask.allowance();
        } else {
            // More than a check would have let pass is a jump of the clock.
            let most = lag + CONFIRM_AFTER;
            current.owed += if subtask.is_condemned() { most } else { excess.min(most) };
            current.repaid = current.repaid + wcet - took.min(budget);
        }
        // Capped, so that one jump of the clock cannot demote a dag-job; a second excess can.
        current.excess += lag.min(excess);
        let adds_up = excess > Nanos::ZERO && self.debt + current.excess > lag;
        let is_noticeable = adds_up || used - subtask.allowed(wcet, lag) > REPORTED_EXCESS;
        let is_overrun = current.excess > lag;
        self.rule(is_noticeable, is_overrun, now)
    }

    fn rule(&mut self, reports: bool, is_overrun: bool, now: Nanos) -> Ruling {
        let is_news = is_overrun && self.current.overran_at.is_none();
        let current = &mut self.current;
        if is_news {
            current.overran_at = Some(now);
            current.is_demoted |= self.may_demote;
        }
        Ruling {
            reports: reports && !std::mem::replace(&mut current.is_reported, true),
            demotes: is_news && self.may_demote,
            contains: false,
        }
    }

    /// Takes on the debt of the version that it replaces.
    pub(crate) fn inherit(&mut self, old: &Self) {
        (self.debt, self.is_debt_old) = (old.debt, old.is_debt_old);
    }

    /// Cancels the debt, which may not be the task's own doing.
    pub(crate) fn forgive(&mut self) {
        self.debt = Nanos::ZERO;
    }

    /// The dag-job has ended. What it took beyond its budgets at full rank is a debt. Subtasks
    /// repay that with what they leave of their WCETs, or with all of it if they start demoted.
    pub(crate) fn end(&mut self) {
        self.is_debt_old = self.debt > Nanos::ZERO;
        self.debt = self.debt + self.current.owed - self.current.repaid;
    }
}
