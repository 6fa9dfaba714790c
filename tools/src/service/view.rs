//! The service's answers as text for people.

use std::time::Duration;

use dagrt::units::rounded;
use serde_json::Value;

use crate::output::{Table, count};

pub fn added(answer: &Value) -> String {
    let tasks = list(&answer["tasks"]);
    let mut table = Table::new(&["task", "period", "deadline", "response bound"]);
    for task in tasks {
        let times = ["period_ns", "deadline_ns", "response_bound_ns"].map(|key| time(&task[key]));
        table.row([text(&task["name"]).into()].into_iter().chain(times));
    }
    format!(
        "{} {}, admitted by {}: utilisation {:.3} on {}\n\n{table}",
        if answer["dry_run"] == true { "Would add" } else { "Added" },
        count(tasks.len(), "task"),
        text(&answer["test"]),
        number(&answer["utilization"]),
        count(number(&answer["cores"]) as usize, "core"),
    )
}

/// The load on each CPU is that since the `earlier` status, or since the service started.
pub fn status(status: &Value, earlier: Option<&Value>) -> String {
    let (tasks, earlier) = (list(&status["tasks"]), earlier.unwrap_or(&Value::Null));
    let passed = number(&status["duration_ns"]) - number(&earlier["duration_ns"]);
    let load = |(index, core): (usize, &Value)| {
        let busy = number(&core["busy_ns"]) - number(&earlier["load"][index]["busy_ns"]);
        format!(", CPU {} {:.0}% busy", core["cpu"], (100.0 * busy / passed).clamp(0.0, 100.0))
    };
    let mut parts = vec![format!(
        "Mode: {} on CPUs {}, {}, {}{}\n{}, utilisation {:.3}{}",
        text(&status["mode"]),
        status["cpus"].to_string().replace(',', ", "),
        text(&status["test"]),
        text(&status["order"]),
        if status["guaranteed"] == true { "" } else { "; the guarantee does not apply" },
        count(tasks.len(), "task"),
        number(&status["utilization"]),
        list(&status["load"]).iter().enumerate().map(load).collect::<String>(),
    )];
    if !tasks.is_empty() {
        parts.push(table(tasks).to_string().trim_end().into());
    }
    parts.extend(
        list(&status["unrestored"]).iter().map(|task| {
            format!("Not restored: `{}`: {}", text(&task["name"]), text(&task["reason"]))
        }),
    );
    parts.extend(list(&status["stuck"]).iter().map(|name| {
        format!("Stuck: `{}` was removed, but one of its steps has not returned", text(name))
    }));
    parts.join("\n\n")
}

pub fn warnings(answer: &Value) -> impl Iterator<Item = &str> {
    list(&answer["warnings"]).iter().chain(list(&answer["notes"])).map(text)
}

fn table(tasks: &[Value]) -> Table {
    const COUNTS: [&str; 5] = ["jobs", "misses", "overruns", "skipped", "failures"];
    let times = ["deadline", "bound", "p50", "p99", "max"];
    let mut table = Table::new(&[&["task"][..], &COUNTS, &times].concat());
    for task in tasks {
        let observed = ["p50", "p99", "max"].map(|key| match task["jobs"] == 0 {
            true => "-".into(),
            false => time(&task["response_ns"][key]),
        });
        let cells = [text(&task["name"]).into()].into_iter();
        let cells = cells.chain(COUNTS.map(|key| task[key].to_string()));
        let cells = cells.chain(["deadline_ns", "response_bound_ns"].map(|key| time(&task[key])));
        table.row(cells.chain(observed));
    }
    table
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_default()
}

fn time(ns: &Value) -> String {
    ns.as_u64().map_or_else(|| "-".into(), |ns| rounded(Duration::from_nanos(ns)))
}
