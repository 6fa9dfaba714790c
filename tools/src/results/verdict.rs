//! A verdict as text and as JSON, the same in every command that admits a set.

use dagrt::analysis::{Overheads, Rejection, Verdict};
use dagrt::model::Task;
use dagrt::units::rounded;
use serde_json::{Value, json};

use crate::output::{Table, count, ns, round_up};

/// The headline, a table of the tasks, and the reason for a rejection.
pub fn text(tasks: &[Task], verdict: &Verdict) -> String {
    let mut parts = vec![headline(tasks, verdict), table(tasks, verdict).to_string()];
    parts.extend(long_deadline_note(tasks).map(|note| format!("Note: {note}")));
    parts.extend(verdict.rejection().map(Rejection::to_string));
    parts.iter().map(|part| part.trim_end()).collect::<Vec<_>>().join("\n\n")
}

/// The verdict, what it was asked about, and the overheads that it counts.
pub fn headline(tasks: &[Task], verdict: &Verdict) -> String {
    let outcome = match verdict.admitted_by() {
        Some(by) if by != verdict.test() => format!("Admitted by {} ({by})", verdict.test()),
        Some(by) => format!("Admitted by {by}"),
        None => format!("Rejected by {}", verdict.test()),
    };
    format!(
        "{outcome}: {} on {}, utilisation {:.3}\nOverheads: {}",
        count(tasks.len(), "task"),
        count(verdict.cores(), "core"),
        utilization(tasks),
        overheads_text(verdict.overheads()),
    )
}

/// Says which tasks are held to their period in place of a longer deadline, if any are.
pub fn long_deadline_note(tasks: &[Task]) -> Option<String> {
    let mut long = tasks.iter().filter(|task| task.deadline() > task.period());
    let first = long.next()?.name();
    let (who, own) = match long.count() {
        0 => (format!("`{first}` is"), "its"),
        more => (format!("`{first}` and {more} more are"), "their"),
    };
    Some(format!(
        "{who} scheduled and analysed with {own} period as the deadline, since the deadline given \
         is longer than the period"
    ))
}

/// The object that `check --json` prints, without its advice.
pub fn json(tasks: &[Task], verdict: &Verdict) -> Value {
    let task = |(index, task): (usize, &Task)| {
        let dag = task.dag();
        let path: Vec<&str> = dag.critical_path().iter().map(|&id| dag.node(id).name()).collect();
        json!({
            "name": task.name(),
            "period_ns": ns(task.period()),
            "deadline_ns": ns(task.deadline()),
            "scheduling_deadline_ns": ns(task.scheduling_deadline()),
            "volume_ns": ns(dag.volume()),
            "critical_path_ns": ns(dag.critical_path_length()),
            "critical_path": path,
            "utilization": task.utilization(),
            "response_bound_ns": verdict.response_bound(index).map(ns),
        })
    };
    let overheads = verdict.overheads();
    json!({
        "admitted": verdict.admitted(),
        "test": verdict.test().name(),
        "admitted_by": verdict.admitted_by().map(|test| test.name()),
        "cores": verdict.cores(),
        "utilization": utilization(tasks),
        "overheads": {
            "dispatch_ns": ns(overheads.dispatch()),
            "preemption_ns": ns(overheads.preemption()),
            "migration_ns": ns(overheads.migration()),
            "release_jitter_ns": ns(overheads.release_jitter()),
        },
        "notes": Vec::from_iter(long_deadline_note(tasks)),
        "rejection": verdict.rejection().map(|rejection| rejection_json(tasks, rejection)),
        "tasks": tasks.iter().enumerate().map(task).collect::<Vec<_>>(),
    })
}

pub fn rejection_json(tasks: &[Task], rejection: &Rejection) -> Value {
    let name = |index: usize| tasks.get(index).map(Task::name);
    let contributor = |(index, demand)| json!({"task": name(index), "demand": demand});
    json!({
        "message": rejection.to_string(),
        "task": rejection.task().and_then(name),
        "demand": rejection.demand(),
        "supply": rejection.supply(),
        "contributors": rejection.contributors().map(contributor).collect::<Vec<_>>(),
        "alternative": rejection.alternative().map(|test| test.name()),
    })
}

fn table(tasks: &[Task], verdict: &Verdict) -> Table {
    let mut table = Table::new(&[
        "task",
        "period",
        "deadline",
        "volume",
        "critical path",
        "utilisation",
        "response bound",
    ]);
    for (index, task) in tasks.iter().enumerate() {
        table.row([
            task.name().to_owned(),
            rounded(task.period()),
            rounded(task.deadline()),
            rounded(task.dag().volume()),
            rounded(task.dag().critical_path_length()),
            format!("{:.3}", task.utilization()),
            verdict.response_bound(index).map(round_up).map_or_else(|| "-".into(), rounded),
        ]);
    }
    table
}

fn overheads_text(overheads: Overheads) -> String {
    if overheads == Overheads::ZERO {
        return "none (an ideal machine)".into();
    }
    format!(
        "dispatch {}, preemption {}, migration {}, release jitter {}",
        rounded(overheads.dispatch()),
        rounded(overheads.preemption()),
        rounded(overheads.migration()),
        rounded(overheads.release_jitter()),
    )
}

fn utilization(tasks: &[Task]) -> f64 {
    tasks.iter().map(Task::utilization).fold(0.0, |sum, each| sum + each)
}
