//! Choosing the cause of one late dag-job.
//!
//! Each candidate is weighed by the time that it can have cost this dag-job. What befell its own
//! subtasks counts in full. What befell others counts only if they outranked it, and for no more
//! than the time that it waited for a core. Under lanes a core counts only if the task uses it, or
//! tasks that are split join it to one of those. The heaviest is the cause, provided that all together
//! come near the lateness; otherwise it is overload for a forced set, and unknown for an admitted one.
//! An overrun of its own that is enough for its miss is the cause whatever else befell it.

use std::collections::BTreeMap;

use super::Cause;
use super::data::JobRecord;
use super::disturbance::{Disturbance, Disturbances, Kind, Owner, Union};
use crate::model::Nanos;
use crate::trace_event::HostChange;

/// A delay can push a dag-job into further interference, so in an admitted set disturbances need
/// to make up only one part in this many of the lateness.
const KNOCK_ON: u64 = 4;

/// A dag-job that has ended, or that is overdue when the recording is taken.
#[derive(Clone, Copy)]
pub(super) struct Case {
    pub(super) record: JobRecord,
    /// When its sources became ready.
    pub(super) ready: Nanos,
    pub(super) until: Nanos,
    pub(super) rank: Nanos,
    /// Counted from its nominal release.
    pub(super) deadline: Nanos,
    /// The start of its busy window.
    pub(super) busy_since: Nanos,
    /// The response that it exceeded, if any: its bound or, without one, its deadline.
    pub(super) exceeded: Option<Nanos>,
    pub(super) queued: bool,
    pub(super) demoted: bool,
    /// It began demoted, to repay what earlier dag-jobs took beyond their budgets.
    pub(super) repays: bool,
    /// When it was demoted for an overrun.
    pub(super) contained: Option<Nanos>,
    /// It has left the real-time class.
    pub(super) is_ordinary: bool,
    /// The executor's costs on its cores while it was pending, and what admission counts for those.
    pub(super) overheads: (Nanos, Nanos),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Finding {
    pub(super) cause: Cause,
    /// The time that it can have cost the dag-job.
    pub(super) weight: Nanos,
    /// Its own size, such as the time beyond a WCET.
    pub(super) amount: Nanos,
    pub(super) culprit: Option<Owner>,
    pub(super) core: Option<usize>,
    /// The culprit had not ended, so `amount` is only what was seen.
    pub(super) ongoing: bool,
    /// It made an earlier dag-job of the task late, and this one queued behind that or repays it.
    pub(super) inherited: bool,
    pub(super) change: Option<HostChange>,
}

impl Finding {
    pub(super) fn new(cause: Cause, amount: Nanos) -> Self {
        let (culprit, core, change, ongoing, inherited) = (None, None, None, false, false);
        Self { cause, weight: amount, amount, culprit, core, ongoing, inherited, change }
    }
}

/// What admission promised.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) admitted: bool,
    pub(super) release_jitter: Nanos,
}

/// What a task's earlier dag-jobs pass on.
#[derive(Clone, Copy, Default)]
pub(super) struct Legacy {
    /// Why the last one was late, if it was.
    pub(super) lateness: Option<Finding>,
    /// The latest subtask that was found past its budget.
    pub(super) overrun: Option<Finding>,
}

/// `can_delay` says which cores have a bearing on the dag-job.
pub(super) fn blame(
    case: &Case,
    legacy: Legacy,
    terms: Terms,
    log: &Disturbances,
    can_delay: &dyn Fn(usize) -> bool,
) -> Finding {
    let (nominal, waited) = (Nanos(case.record.release_ns), Nanos(case.record.waited_ns));
    let lateness = case.until - nominal - case.exceeded.unwrap_or_default();
    let scene = Scene::new(case, terms.admitted, log, can_delay);

    let margin = case.deadline - case.exceeded.unwrap_or_default();
    if terms.admitted
        && case.record.missed
        && scene.suspects.iter().any(|each| each.is_own && each.excess > margin)
        && let Some(overrun) = scene.subtask(Cause::Overrun, true)
    {
        return overrun;
    }

    let mut findings = vec![scene.stall()];
    for cause in [Cause::Overrun, Cause::Blocking] {
        findings.extend(scene.subtask(cause, true));
        findings.extend(scene.subtask(cause, false));
    }
    if case.queued {
        let wait = case.ready - nominal + if case.demoted { waited } else { Nanos::ZERO };
        let previous = legacy
            .lateness
            .filter(|found| !matches!(found.cause, Cause::Overload | Cause::Unknown));
        findings.extend(previous.map(|found| {
            let weight = if terms.admitted { wait } else { wait.min(found.weight) };
            Finding { weight, inherited: true, ..found }
        }));
    } else {
        let late = case.ready - nominal;
        let weight = late - scene.late_timers.within(nominal, case.ready) - terms.release_jitter;
        findings.push(Finding { weight, ..Finding::new(Cause::LateRelease, late) });
    }
    if let Some(overrun) = legacy.overrun.filter(|_| case.repays) {
        // What else is known to have kept it waiting is not the debt's doing.
        let weight = findings.iter().fold(waited, |left, found| left - found.weight);
        findings.push(Finding { weight, inherited: true, ..overrun });
    }
    if terms.admitted {
        let (spent, counted) = case.overheads;
        findings.push(Finding { weight: spent - counted, ..Finding::new(Cause::Overheads, spent) });
    }

    let total = findings.iter().fold(Nanos::ZERO, |sum, found| sum + found.weight);
    let needed = if terms.admitted { Nanos(lateness.0.div_ceil(KNOCK_ON)) } else { lateness };
    match findings.into_iter().max_by_key(|found| found.weight) {
        Some(heaviest) if total >= needed.max(Nanos(1)) => heaviest,
        _ if terms.admitted || case.record.partial => Finding::new(Cause::Unknown, total),
        _ => Finding::new(Cause::Overload, waited + (case.ready - nominal)),
    }
}

/// The disturbances that can have delayed one dag-job.
struct Scene<'a> {
    case: &'a Case,
    late_timers: Union,
    /// How long some core was known not to run.
    silent: Nanos,
    longest_silence: Option<&'a Disturbance>,
    suspects: Vec<Suspect<'a>>,
}

struct Suspect<'a> {
    disturbance: &'a Disturbance,
    cause: Cause,
    is_own: bool,
    weight: Nanos,
    /// The CPU time beyond the WCET that no stall accounts for, once the subtask has ended.
    excess: Nanos,
}

impl<'a> Scene<'a> {
    fn new(
        case: &'a Case,
        admitted: bool,
        log: &'a Disturbances,
        can_delay: &dyn Fn(usize) -> bool,
    ) -> Self {
        // In an overloaded set the busy window never ends and every dag-job waits, so any stall of
        // the run would seem to explain it. There, only one that held up work in its time counts.
        let nominal = Nanos(case.record.release_ns);
        let from = if admitted { case.busy_since.min(nominal) } else { nominal };
        let anywhere = || log.during(from, case.until);
        let during = || anywhere().filter(|each| can_delay(each.core));
        let silences = || during().filter(|each| each.owner.is_none());
        let timers = || during().filter(|each| each.kind == Kind::LateTimer);
        let late_timers = Union::of(timers());
        // A process that was stopped seems to have slept, and any core's timer can show that.
        let stops = Union::of(anywhere().filter(|each| each.kind == Kind::LateTimer));
        let suspect = |disturbance: &'a Disturbance| {
            let Disturbance { from: start, to, amount, .. } = *disturbance;
            let owner = disturbance.owner?;
            let is_own = (owner.task, owner.job) == (case.record.task, case.record.job);
            // A timer that was late for as long shows that the whole core stood still.
            let stood_still = late_timers.within(start, to);
            let so_far = if to == Nanos::NEVER { amount.max(case.until - start) } else { amount };
            // Once an overrun has been contained, another core's stall is no excuse for it.
            let on_its_core = || match case.contained.filter(|_| is_own) {
                None => stood_still,
                Some(since) => {
                    let own = Union::of(timers().filter(|each| each.core == disturbance.core));
                    late_timers.within(start, since.min(to)) + own.within(since.max(start), to)
                }
            };
            let (cause, excess) = match disturbance.kind {
                Kind::Slept if stops.within(start, to).0 < so_far.0.div_ceil(2) => {
                    (Cause::Blocking, Nanos::ZERO)
                }
                Kind::Overrun { uncounted }
                    if let charged = on_its_core() - uncounted
                        && charged.0 < amount.0.div_ceil(2) =>
                {
                    (
                        Cause::Overrun,
                        if to == Nanos::NEVER { Nanos::ZERO } else { amount - charged },
                    )
                }
                _ => (Cause::Stall, Nanos::ZERO),
            };
            let weight = if is_own { so_far } else { so_far.min(owner.spill) };
            (is_own || owner.rank <= case.rank).then_some(Suspect {
                disturbance,
                cause,
                is_own,
                weight,
                excess,
            })
        };
        let mut suspects: Vec<Suspect> = during().filter_map(suspect).collect();

        // Whatever follows containment is the price of the disturbance that led to it.
        let could_contain = |each: &&mut Suspect| {
            each.is_own && matches!(each.disturbance.kind, Kind::Overrun { .. } | Kind::Slept)
        };
        if let Some(contained) = case.contained
            && let Some(trigger) =
                suspects.iter_mut().filter(could_contain).max_by_key(|each| each.weight)
        {
            let in_spare_time = case.until - contained - late_timers.within(contained, case.until);
            trigger.weight = trigger.weight.max(in_spare_time);
        }
        Self {
            case,
            silent: Union::of(silences().filter(|each| admitted || each.kind == Kind::LateWorker))
                .within(from, case.until),
            longest_silence: silences().max_by_key(|each| each.amount),
            late_timers,
            suspects,
        }
    }

    /// An overrun or a sleep, in the dag-job's own subtasks or in those of others.
    fn subtask(&self, cause: Cause, is_own: bool) -> Option<Finding> {
        let like =
            || self.suspects.iter().filter(|each| (each.cause, each.is_own) == (cause, is_own));
        let worst = like().max_by_key(|each| each.weight)?.disturbance;
        let sum = like().fold(Nanos::ZERO, |sum, each| sum + each.weight);
        Some(Finding {
            weight: if is_own { sum } else { sum.min(Nanos(self.case.record.waited_ns)) },
            culprit: worst.owner,
            ongoing: worst.to == Nanos::NEVER,
            ..Finding::new(cause, worst.amount)
        })
    }

    /// One stall leaves several traces, on one core or on all, so those are not added up.
    fn stall(&self) -> Finding {
        let Case { record, ready, until, queued, contained, .. } = *self.case;
        let stalls = || self.suspects.iter().filter(|each| each.cause == Cause::Stall);
        let at_release = match queued {
            true => Nanos::ZERO,
            false => self.late_timers.within(Nanos(record.release_ns), ready),
        };
        let in_spare_time = contained.map(|since| self.late_timers.within(since, until));
        let own = at_release
            + on_worst_core(stalls().filter(|each| each.is_own))
            + in_spare_time.unwrap_or_default();
        let anywhere = self.silent.max(on_worst_core(stalls()));
        let weight = own.max(anywhere.min(own + Nanos(record.waited_ns)));

        let traces = stalls().map(|each| each.disturbance).chain(self.longest_silence);
        let longest = traces.max_by_key(|each| each.amount);
        Finding {
            weight,
            core: longest.map(|each| each.core),
            ..Finding::new(Cause::Stall, longest.map_or(weight, |each| each.amount))
        }
    }
}

fn on_worst_core<'a>(suspects: impl Iterator<Item = &'a Suspect<'a>>) -> Nanos {
    let mut sums = BTreeMap::<usize, Nanos>::new();
    suspects.for_each(|each| *sums.entry(each.disturbance.core).or_default() += each.weight);
    sums.into_values().max().unwrap_or_default()
}
