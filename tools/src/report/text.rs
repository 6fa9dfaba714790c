//! A recording in words and tables, for the terminal and for the page.

use std::cmp::Reverse;
use std::collections::HashMap;

use dagrt::model::Idle;
use dagrt::trace::{Cause, Recording};

use super::data::{
    CauseCount, Data, IncidentRecord, NodeRecord, Origin, TaskRecord, all_broken_bounds, contents,
    flows, totals,
};
use crate::output::{Table, count, time, time_or_dash};
use crate::results::{CauseResults, Columns, PlacementJson, chain, placement};

const SUBTASKS_SHOWN: usize = 16;
const CAUSES_SHOWN: usize = 12;

pub(super) const SUBTASK_COLUMNS: [&str; 6] = ["subtask", "WCET", "p50", "p99", "max", "max/WCET"];

/// What `dagrt report` prints: the verdict, and then the results or the reason for a rejection.
pub fn saved_results(recording: &Recording) -> String {
    let data = contents(recording);
    let body = match (data.setting.origin, &data.setting.rejection) {
        (Origin::Rejection, Some(reason)) => reason.clone(),
        _ => results(recording),
    };
    format!("{}\n\n{body}", verdict_line(data))
}

/// The tables, how it went, and why.
pub fn results(recording: &Recording) -> String {
    let data = contents(recording);
    let tasks = Columns::RECORDING.table(&data.tasks);
    let placements = placements(data);
    let parts = [
        Some(tasks.to_string()),
        flows(data).text(),
        placement::text("Placement", placements.iter().map(|(name, it)| (*name, it))),
        subtask_table(data),
        Some(summary(data)),
        causes(data),
        advice(data),
    ];
    let parts =
        parts.into_iter().flatten().chain(caveats(data).map(|note| format!("Note: {note}.")));
    parts.map(|part| part.trim_end().to_owned()).collect::<Vec<_>>().join("\n\n")
}

pub(super) fn placements(data: &Data) -> Vec<(&str, PlacementJson)> {
    data.tasks.iter().map(|task| (&*task.name, task.into())).collect()
}

/// What follows the mode, for cores that are kept awake.
pub fn idle_note(idle: Option<&str>) -> &'static str {
    if idle == Some(Idle::Awake.name()) { ", idle awake" } else { "" }
}

/// What to try, if the host is among the `causes` of late dag-jobs.
pub fn advice_on_stalls<'a>(
    mut causes: impl Iterator<Item = &'a str>,
    idle: Option<&str>,
) -> Option<String> {
    causes.find(|&cause| [Cause::Stall, Cause::LateRelease].map(Cause::name).contains(&cause))?;
    let mut advice = String::from("Advice: ");
    if idle != Some(Idle::Awake.name()) {
        advice += "a core that has halted can be slow to wake, and `idle: awake` (`--idle awake`) \
                   keeps the cores from halting. ";
    }
    Some(advice + "`dagrt doctor` shows what on this host can withhold a core.")
}

pub(super) fn advice(data: &Data) -> Option<String> {
    let causes = data.tasks.iter().flat_map(|task| &task.causes).map(|count| count.cause.name());
    advice_on_stalls(causes, data.setting.idle.as_deref())
}

/// The longest execution as a share of the WCET.
pub(super) fn usage(node: &NodeRecord) -> Option<f64> {
    node.execution_ns
        .filter(|_| node.wcet_ns > 0)
        .map(|times| times.max as f64 / node.wcet_ns as f64)
}

pub(super) fn subtask_row(name: String, node: &NodeRecord) -> Vec<String> {
    let observed =
        node.execution_ns.map_or([None; 3], |times| [times.p50, times.p99, times.max].map(Some));
    let usage = usage(node).map_or("-".into(), |share| format!("{:.0}%", 100.0 * share));
    [name, time(node.wcet_ns)]
        .into_iter()
        .chain(observed.map(time_or_dash))
        .chain([usage])
        .collect()
}

/// Leaves the `most` that come nearest to their WCETs, the nearest first, if there are more.
pub(super) fn keep_tightest<T>(rows: &mut Vec<(T, &NodeRecord)>, most: usize) {
    if rows.len() > most {
        rows.sort_by(|a, b| usage(b.1).unwrap_or(0.0).total_cmp(&usage(a.1).unwrap_or(0.0)));
        rows.truncate(most);
    }
}

fn subtask_table(data: &Data) -> Option<String> {
    let all = data.tasks.iter().flat_map(|task| task.nodes.iter().map(move |node| (task, node)));
    let mut rows: Vec<_> = all.collect();
    let all = rows.len();
    rows.iter().find(|(_, node)| node.execution_ns.is_some())?;
    keep_tightest(&mut rows, SUBTASKS_SHOWN);
    let mut table = Table::new(&SUBTASK_COLUMNS);
    for (task, node) in &rows {
        table.row(subtask_row(format!("{}/{}", task.name, node.name), node));
    }
    let which = match all > SUBTASKS_SHOWN {
        true => format!(
            "the {SUBTASKS_SHOWN} of {all} subtasks that use most of their WCET (--json has all)"
        ),
        false => "each subtask".into(),
    };
    Some(format!("CPU time of {which}:\n{table}"))
}

/// One line on how it went.
pub(super) fn summary(data: &Data) -> String {
    totals(data).summary(all_broken_bounds(data), flows(data).misses())
}

/// One task's late dag-jobs that have one cause.
pub(super) struct Group<'a> {
    pub task: &'a TaskRecord,
    pub count: CauseCount,
    pub worst: Option<&'a IncidentRecord>,
}

/// Those with most misses first.
pub(super) fn groups(data: &Data) -> Vec<Group<'_>> {
    // One that never ended is the worst.
    let severity = |incident: &IncidentRecord| incident.response_ns.unwrap_or(u64::MAX);
    let mut worst = HashMap::<(usize, Cause), &IncidentRecord>::new();
    for incident in &data.incidents {
        let known = worst.entry((incident.task, incident.cause)).or_insert(incident);
        if severity(incident) > severity(known) {
            *known = incident;
        }
    }
    let mut groups = Vec::new();
    for (index, task) in data.tasks.iter().enumerate() {
        let group = |&count: &CauseCount| Group {
            task,
            count,
            worst: worst.get(&(index, count.cause)).copied(),
        };
        groups.extend(task.causes.iter().map(group));
    }
    groups.sort_by_key(|group| Reverse((group.count.misses, group.count.broken_bounds)));
    groups
}

impl Group<'_> {
    pub fn counts_text(&self) -> String {
        CauseResults::from(self.count).counts_text()
    }

    pub fn explanation(&self) -> String {
        self.worst.map_or("their trace events were lost".into(), explanation)
    }
}

pub(super) fn explanation(incident: &IncidentRecord) -> String {
    let ending =
        incident.response_ns.map_or("never ended".into(), |ns| format!("took {}", time(ns)));
    format!("dag-job {} {ending}: {}", incident.job, incident.explanation)
}

fn causes(data: &Data) -> Option<String> {
    let groups = groups(data);
    let mut text = String::from("Causes, each with its worst case:\n");
    for group in groups.iter().take(CAUSES_SHOWN) {
        let (name, cause) = (&group.task.name, group.count.cause);
        let lines = [
            format!("{name}: {cause} ({})", group.counts_text()),
            format!("  {}", group.explanation()),
        ];
        text.extend(lines.map(|line| format!("  {}\n", line.replace('\n', "\\n"))));
    }
    if groups.len() > CAUSES_SHOWN {
        text +=
            &format!("  and {} more, which --json and --report list", groups.len() - CAUSES_SHOWN);
    }
    (!groups.is_empty()).then_some(text)
}

/// What the figures do not cover.
pub(super) fn caveats(data: &Data) -> impl Iterator<Item = String> {
    let (events, tasks) = (data.losses.events, data.losses.tasks);
    let simulated = data.setting.simulated_until_ns.map(time);
    let notes = [
        simulated.map(|until| format!("the simulated worst case is that of the first {until}")),
        (events > 0).then(|| {
            format!(
                "{events} trace events were lost; counts and percentiles are complete all the same"
            )
        }),
        (tasks > 0).then(|| format!("{tasks} tasks that were removed long ago are left out")),
    ];
    notes.into_iter().flatten()
}

/// What the timeline and the trace leave out, if anything.
pub(super) fn schedule_losses(data: &Data) -> Option<String> {
    let losses = data.losses;
    let kept: u64 = data.windows.iter().fold(0, |sum, (from, to)| sum.saturating_add(to - from));
    let beyond =
        [(losses.incident_windows, "late dag-job"), (losses.worst_windows, "worst response")];
    let beyond = beyond.iter().filter(|&&(number, _)| number > 0);
    let beyond: Vec<String> = beyond.map(|&(number, noun)| count(number as usize, noun)).collect();
    (losses.records > 0).then(|| {
        format!(
            "the schedule is kept for {} of {}: around worst responses and late dag-jobs, and at \
             the end{}; --keep keeps more",
            time(kept),
            time(data.setting.end_ns),
            if beyond.is_empty() {
                String::new()
            } else {
                format!(". {} did not fit", beyond.join(" and "))
            },
        )
    })
}

/// The verdict, and what came of it.
pub(super) fn verdict_line(data: &Data) -> String {
    let setting = &data.setting;
    let verdict = format!(
        "{} by {}: {} on {}",
        if setting.admitted { "Admitted" } else { "Rejected" },
        setting.test,
        chain::count_tasks(data.tasks.iter().map(|it| (&it.name, &it.stage_of))),
        count(setting.cores, "core"),
    );
    let mode = setting.mode.as_deref().unwrap_or("unknown");
    let mode = format!("{mode} mode{}", idle_note(setting.idle.as_deref()));
    let outcome = match setting.origin {
        Origin::Rejection => "Nothing ran".into(),
        Origin::Simulation => {
            format!("Simulated without overheads, with {}", simulated_times(setting.work_seed))
        }
        Origin::Run if !setting.admitted => {
            format!("Forced to run in {mode}, so nothing is guaranteed")
        }
        Origin::Run if setting.guaranteed => {
            format!("Run in {mode}")
        }
        Origin::Run => format!("Run in {mode}, without the guarantee"),
    };
    format!("{verdict}. {outcome}.")
}

/// How long the subtasks of a simulation ran.
pub fn simulated_times(work_seed: Option<u64>) -> String {
    match work_seed {
        Some(seed) => format!("every subtask at its `work` (seed {seed}) and overruns contained"),
        None => "every subtask at its WCET".into(),
    }
}
