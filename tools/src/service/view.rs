//! The service's answers as text for people.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use dagrt::model::Policy;
use dagrt::text::escaped;

use super::protocol::{Added, CpuLoad, OfferVerdict, Replaced, Status, StatusTask};
use crate::output::{Table, count, ns, round_up, time, time_or_dash};
use crate::plugin::isolated::ProcessState;
use crate::report::text::{advice_on_stalls, idle_note};
use crate::results::{Columns, Incident, chain, placement};

const CAUSES_SHOWN: usize = 12;
/// A start that is not put off comes sooner than this.
const PROMPT_NS: u64 = 1_000_000;

pub fn added(answer: &Added) -> String {
    let (set, tasks) = (&answer.verdict.set, &answer.verdict.tasks);
    let mut table = Table::new(&["task", "period", "deadline", "response bound"]);
    for task in tasks {
        let bound = task.response_bound_ns.map(|bound| ns(round_up(Duration::from_nanos(bound))));
        let times = [Some(task.period_ns), Some(task.deadline_ns), bound];
        table.row([task.name.clone()].into_iter().chain(times.map(time_or_dash)));
    }
    let delay = answer.starts_in_ns.filter(|&delay| delay >= PROMPT_NS).map(|delay| {
        format!("\nThe start is put off by up to {}, until the work of earlier tasks cannot make any task late", time(delay))
    });
    let (delay, table) =
        (delay.unwrap_or_default(), tasks.first().map(|_| table.to_string()).unwrap_or_default());
    format!(
        "{} {}, admitted by {}: utilisation {:.3} on {}{delay}\n\n{table}{}",
        if answer.dry_run { "Would add" } else { "Added" },
        if tasks.is_empty() {
            "chains".into()
        } else {
            chain::count_tasks(tasks.iter().map(|it| (&it.name, &it.stage_of)))
        },
        set.test,
        set.utilization,
        count(set.cores, "core"),
        details(&answer.verdict),
    )
}

/// The chains and the placement.
fn details(verdict: &OfferVerdict) -> String {
    let placed = verdict.tasks.iter().map(|task| (&*task.name, &task.placement));
    let chains = chain::text(&verdict.set.chains).map(|text| format!("\n{text}\n"));
    chains.into_iter().chain(placement::text("\nPlacement", placed)).collect()
}

pub fn replaced(answer: &Replaced) -> String {
    let (set, tasks) = (&answer.added.verdict.set, &answer.added.verdict.tasks);
    let mut table =
        Table::new(&["task", "change", "period", "deadline", "response bound", "starts in"]);
    let changes: HashMap<_, _> = answer.changes.iter().map(|it| (&*it.name, it)).collect();
    for (task, change) in tasks.iter().filter_map(|it| Some((it, changes.get(it.whole_name())?))) {
        let bound = task.response_bound_ns.map(|bound| ns(round_up(Duration::from_nanos(bound))));
        let times = [Some(task.period_ns), Some(task.deadline_ns), bound, change.starts_in_ns];
        let words = [task.name.clone(), change.change.to_string()];
        table.row(words.into_iter().chain(times.map(time_or_dash)));
    }
    for name in &answer.removed {
        table.row([name, "removed", "-", "-", "-", "-"].map(String::from));
    }
    format!(
        "{}, admitted by {}: utilisation {:.3} on {}\n\n{table}{}",
        if answer.added.dry_run { "Would replace" } else { "Replaced" },
        set.test,
        set.utilization,
        count(set.cores, "core"),
        details(&answer.added.verdict),
    )
}

/// The load on each CPU is that since the `earlier` status, or since the service started.
pub fn status(status: &Status, earlier: Option<&Status>) -> String {
    let passed = status.duration_ns as f64 - earlier.map_or(0, |status| status.duration_ns) as f64;
    let load = |(index, core): (usize, &CpuLoad)| {
        let before =
            earlier.and_then(|status| status.load.get(index)).map_or(0, |core| core.busy_ns);
        let busy = core.busy_ns as f64 - before as f64;
        format!(", CPU {} {:.0}% busy", core.cpu, (100.0 * busy / passed).clamp(0.0, 100.0))
    };
    let conditions = &status.conditions;
    let rule = match conditions.policy == Policy::Lanes.name() {
        true => conditions.policy.clone(),
        false => format!("{}, {}", conditions.test, status.order),
    };
    let mut parts = vec![format!(
        "Mode: {} on CPUs {:?}, {rule}{}{}\n{}, utilisation {:.3}{}",
        conditions.mode.as_deref().unwrap_or_default(),
        status.cpus,
        idle_note(conditions.idle.as_deref()),
        if conditions.guaranteed { "" } else { "; the guarantee does not apply" },
        chain::count_tasks(status.tasks.iter().map(|it| (&it.results.name, &it.results.stage_of))),
        status.utilization,
        status.load.iter().enumerate().map(load).collect::<String>(),
    )];
    if !status.tasks.is_empty() {
        let table = Columns::STATUS.table(status.tasks.iter().map(StatusTask::row));
        parts.push(table.to_string().trim_end().into());
    }
    parts.extend(status.flows.text());
    let placed = status.tasks.iter().map(|task| (&*task.results.name, &task.results.placement));
    parts.extend(placement::text("Placement", placed));
    let notes = status
        .tasks
        .iter()
        .flat_map(|task| [start(task), handles(task), dropped_lines(task)])
        .flatten();
    parts.extend(notes.reduce(|lines, line| lines + "\n" + &line));
    parts.extend(causes(status));
    let counts = status.tasks.iter().flat_map(|task| task.causes.iter().flatten());
    parts.extend(advice_on_stalls(counts.map(|count| &*count.cause), conditions.idle.as_deref()));
    parts.extend(status.tasks.iter().filter_map(process));
    let unrestored = status.unrestored.iter();
    parts.extend(
        unrestored.map(|task| {
            format!("Not restored: `{}`: {}", escaped(&task.name), escaped(&task.reason))
        }),
    );
    parts.extend(status.stuck.iter().map(|name| {
        format!(
            "Stuck: `{}` was removed or replaced, but one of its steps has not returned",
            escaped(name)
        )
    }));
    parts.extend(status.slow_calls.iter().map(|call| {
        let label = if call.hung { "Hung" } else { "Slow" };
        format!("{label}: {} has not returned in {}", call.place, time(call.duration_ns))
    }));
    if status.dropped_log_lines > 0 {
        let lines = count(status.dropped_log_lines as usize, "line");
        parts
            .push(format!("The log has dropped {lines}, because standard error did not take them"));
    }
    parts.join("\n\n")
}

/// For a task whose stored version does not run yet.
fn start(task: &StatusTask) -> Option<String> {
    let name = escaped(&task.results.name);
    match (task.replacing, task.starts_in_ns.map(time)) {
        (false, None) => None,
        (false, Some(wait)) => Some(format!("Waiting: `{name}` starts in up to {wait}")),
        (true, wait) => {
            let when = wait.map_or("once it has ended".into(), |wait| format!("in up to {wait}"));
            Some(format!("Replacing: the old `{name}` is shown, and the new one starts {when}"))
        }
    }
}

fn dropped_lines(task: &StatusTask) -> Option<String> {
    let lines = count(task.results.dropped_lines? as usize, "line");
    Some(format!("Log: `{}` has had no room for {lines}", escaped(&task.results.name)))
}

fn handles(task: &StatusTask) -> Option<String> {
    let (handles, name) = (task.handles.as_ref()?, escaped(&task.results.name));
    let row = (handles.in_a_row > 1).then(|| format!(", {} in a row", handles.in_a_row));
    Some(format!(
        "Handler: `{name}` handles `{}` ({}{}){}",
        escaped(&handles.task),
        escaped(handles.when.join(" or ")),
        row.unwrap_or_default(),
        if handles.absent { ", which is not running" } else { "" },
    ))
}

/// For an isolated task that has lost a process.
fn process(task: &StatusTask) -> Option<String> {
    let (process, task) = (task.process.as_ref()?, &task.results);
    let label = match process.state {
        ProcessState::Restarting => "Restarting",
        ProcessState::GivenUp => "Given up",
        ProcessState::Up | ProcessState::Unknown => "Restarted",
    };
    let (name, fault) = (escaped(&task.name), escaped(process.last_fault.as_ref()?));
    let restarts = count(task.restarts.unwrap_or(0) as usize, "restart");
    Some(format!("{label}: `{name}`, with {restarts} so far: {fault}"))
}

/// Those with most misses first.
fn causes(status: &Status) -> Option<String> {
    let all = status.tasks.iter().flat_map(|task| {
        task.causes.iter().flatten().map(move |count| (&task.results.name, count))
    });
    let mut groups: Vec<_> = all.collect();
    groups.sort_by_key(|(_, count)| Reverse((count.misses, count.broken_bounds)));
    let mut text = String::from("Causes, each with its latest case:");
    for &(name, count) in groups.iter().take(CAUSES_SHOWN) {
        let mut incidents = status.trace.incidents.iter().flatten();
        let latest = incidents.rfind(|it| it.task == *name && it.cause == count.cause);
        let lines = [
            format!("{name}: {} ({})", count.cause, count.counts_text()),
            format!("  {}", explanation(latest)),
        ];
        text.extend(lines.map(|line| format!("\n  {}", escaped(line))));
    }
    if groups.len() > CAUSES_SHOWN {
        text += &format!("\n  and {} more, which --json lists", groups.len() - CAUSES_SHOWN);
    }
    (!groups.is_empty()).then_some(text)
}

/// Why a dag-job was late. Without an incident, the trace did not show it.
pub fn explanation(incident: Option<&Incident>) -> String {
    let Some(incident) = incident else { return "their trace events were lost".into() };
    let ending = incident.response_ns.map(|ns| format!("took {}", time(ns)));
    let ending = ending.as_deref().unwrap_or("has not ended");
    format!("dag-job {} {ending}: {}", incident.job, incident.explanation)
}
