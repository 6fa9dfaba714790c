//! The late dag-jobs: all of them counted by cause, the worst and the first or the latest also put
//! into words.

use std::collections::{BTreeMap, VecDeque};

use super::Cause;
use super::blame::{Case, Finding};
use super::data::{CauseCount, IncidentRecord};
use crate::model::{Nanos, Task};
use crate::text::escaped;
use crate::units::rounded;

/// How many are listed, besides each task's worst for each cause.
const LISTED: usize = 1000;

#[derive(Clone)]
struct Tally {
    count: CauseCount,
    longest: Nanos,
    worst: IncidentRecord,
}

#[derive(Clone, Default)]
pub(super) struct Ledger {
    pub(super) prefers_latest: bool,
    listed: VecDeque<IncidentRecord>,
    /// By task id and cause.
    tallies: BTreeMap<(usize, Cause), Tally>,
}

impl Ledger {
    /// `culprit` is the task of the finding's culprit.
    pub(super) fn enter(&mut self, case: &Case, finding: &Finding, culprit: Option<&Task>) {
        let response = case.until - Nanos(case.record.release_ns);
        let incident = || incident(case, finding, culprit);
        if self.prefers_latest && self.listed.len() == LISTED {
            self.listed.pop_front();
        }
        if self.listed.len() < LISTED {
            self.listed.push_back(incident());
        }
        let cause = finding.cause;
        let tally = self.tallies.entry((case.record.task, cause)).or_insert_with(|| Tally {
            count: CauseCount { cause, misses: 0, broken_bounds: 0 },
            longest: response,
            worst: incident(),
        });
        tally.count.misses += u64::from(case.record.missed);
        tally.count.broken_bounds += u64::from(!case.record.missed);
        if response > tally.longest {
            (tally.longest, tally.worst) = (response, incident());
        }
    }

    pub(super) fn forget(&mut self, task: usize) {
        self.listed.retain(|incident| incident.task != task);
        self.tallies.retain(|&(id, _), _| id != task);
    }

    pub(super) fn counts(&self, task: usize) -> Vec<CauseCount> {
        let own = self.tallies.range((task, Cause::Overrun)..(task + 1, Cause::Overrun));
        own.map(|(_, tally)| tally.count).collect()
    }

    pub(super) fn into_incidents(self) -> Vec<IncidentRecord> {
        let mut incidents = Vec::from(self.listed);
        incidents.extend(self.tallies.into_values().map(|tally| tally.worst));
        incidents.sort_by_key(|incident| (incident.release_ns, incident.task, incident.job));
        incidents.dedup_by_key(|incident| (incident.task, incident.job));
        incidents
    }
}

pub(super) fn incident(case: &Case, finding: &Finding, culprit: Option<&Task>) -> IncidentRecord {
    let node = finding.culprit.zip(culprit).map(|(owner, task)| &task.dag().nodes()[owner.node]);
    let time = |time: Nanos| rounded(time.into());
    let amount = time(finding.amount);
    let (subtask, wcet) = match (finding.culprit, culprit, node) {
        (Some(owner), Some(task), Some(node)) => {
            let whose = match owner.task == case.record.task {
                true if owner.job == case.record.job => String::new(),
                true => format!(" in dag-job {}", owner.job),
                false => format!(" of task `{}` (dag-job {})", escaped(task.name()), owner.job),
            };
            (format!("`{}`{whose}", escaped(node.name())), format!(" of {}", rounded(node.wcet())))
        }
        _ => ("a subtask of a removed task".into(), String::new()),
    };
    let mut explanation = match finding.cause {
        Cause::Overrun if finding.ongoing => {
            format!("{subtask} overran its WCET{wcet}, and had not returned")
        }
        Cause::Overrun => format!("{subtask} overran its WCET{wcet} by {amount}"),
        Cause::Blocking if finding.ongoing => format!("{subtask} blocked, and had not returned"),
        Cause::Blocking => format!("{subtask} blocked: it slept in the kernel for {amount}"),
        Cause::Stall => {
            let core = finding.core.map_or("a core".into(), |core| format!("core {core}"));
            let in_all = match finding.weight.0 / 3 > finding.amount.0 / 2 && !finding.inherited {
                true => format!(" (the longest of stalls that cost {})", time(finding.weight)),
                false => String::new(),
            };
            format!("the host withheld {core} for {amount}{in_all}")
        }
        Cause::LateRelease => format!("the release was noticed {amount} late"),
        Cause::Overheads => format!(
            "dispatches and switches took {amount}, which is more than admission counted for them"
        ),
        Cause::Overload if finding.amount.0 < case.record.execution_ns / 100 => {
            "the set was not admitted, and the dag-job's own work does not fit its deadline".into()
        }
        Cause::Overload => format!(
            "the set was not admitted, and the dag-job waited {amount} while other subtasks had \
             the cores"
        ),
        Cause::HostChange => finding
            .change
            .map_or_else(|| "the host changed dagrt's threads".into(), |it| it.to_string()),
        Cause::Unknown if case.record.partial => "some of its trace events were lost".into(),
        Cause::Unknown => format!("the disturbances in its busy window add up to only {amount}"),
    };
    if finding.inherited && case.repays {
        explanation = format!("it ran demoted to repay its task's overruns; last, {explanation}");
    } else if finding.inherited {
        explanation = format!("it queued behind earlier dag-jobs, since {explanation}");
    } else if case.contained.is_some()
        && finding
            .culprit
            .is_some_and(|owner| owner.job == case.record.job && owner.task == case.record.task)
    {
        explanation += ", so the dag-job was left to run in spare time";
    }
    IncidentRecord {
        task: case.record.task,
        job: case.record.job,
        release_ns: case.record.release_ns,
        response_ns: case.record.response_ns(),
        missed: case.record.missed,
        cause: finding.cause,
        amount_ns: finding.amount.0,
        culprit_task: culprit.map(|task| task.name().into()),
        culprit_node: node.map(|node| node.name().into()),
        explanation,
    }
}
