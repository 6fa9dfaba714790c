//! The table of tasks: response times beside deadlines and bounds.

use std::time::Duration;

use super::counts::Counts;
use super::task::{Percentiles, TaskResults};
use crate::output::{Table, ns, round_up, time, time_or_dash};

/// What a row can show.
pub struct TaskRow<'a> {
    pub name: &'a str,
    pub counts: Counts,
    pub deadline_ns: u64,
    pub response_bound_ns: Option<u64>,
    pub simulated_max_ns: Option<u64>,
    /// `None` until a dag-job has ended.
    pub response_ns: Option<Percentiles>,
    /// A triggered task has a second line for these.
    pub since_firing_ns: Option<Percentiles>,
    pub firing_bound_ns: Option<u64>,
}

impl TaskRow<'_> {
    /// The deadline less the longest response.
    pub fn margin_ns(&self) -> Option<i64> {
        let margin = i128::from(self.deadline_ns) - i128::from(self.response_ns?.max);
        Some(margin.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }
}

impl<'a> From<&'a TaskResults> for TaskRow<'a> {
    fn from(task: &'a TaskResults) -> Self {
        Self {
            name: &task.name,
            counts: task.counts,
            deadline_ns: task.deadline_ns,
            response_bound_ns: task.response_bound_ns,
            simulated_max_ns: None,
            response_ns: (task.counts.jobs > 0).then_some(task.response_ns),
            since_firing_ns: task.since_firing_ns,
            firing_bound_ns: task.firing_bound_ns,
        }
    }
}

/// A title, and the cell below it in each row.
#[derive(Clone, Copy)]
struct Column(&'static str, fn(&TaskRow) -> String);

const TASK: Column = Column("task", |row| row.name.into());
const JOBS: Column = Column("jobs", |row| row.counts.jobs.to_string());
const MISSES: Column = Column("misses", |row| row.counts.misses.to_string());
const OVERRUNS: Column = Column("overruns", |row| row.counts.overruns.to_string());
const SKIPPED: Column = Column("skipped", |row| row.counts.skipped.to_string());
const FAILURES: Column = Column("failures", |row| row.counts.failures.to_string());
const DEADLINE: Column = Column("deadline", |row| time(row.deadline_ns));
const BOUND: Column = Column("bound", |row| {
    time_or_dash(row.response_bound_ns.map(|bound| ns(round_up(Duration::from_nanos(bound)))))
});
const SIMULATED: Column = Column("simulated", |row| time_or_dash(row.simulated_max_ns));
const P50: Column = Column("p50", |row| time_or_dash(row.response_ns.map(|times| times.p50)));
const P99: Column = Column("p99", |row| time_or_dash(row.response_ns.map(|times| times.p99)));
const P999: Column = Column("p99.9", |row| time_or_dash(row.response_ns.map(|times| times.p999)));
const MAX: Column = Column("max", |row| time_or_dash(row.response_ns.map(|times| times.max)));
const MARGIN: Column = Column("margin", |row| match row.margin_ns() {
    Some(margin) => format!("{}{}", if margin < 0 { "-" } else { "" }, time(margin.unsigned_abs())),
    None => "-".into(),
});

/// The columns that one command shows.
#[derive(Clone, Copy)]
pub struct Columns(&'static [Column]);

impl Columns {
    /// Of a run, a saved recording and the page.
    pub const RECORDING: Self =
        Self(&[TASK, JOBS, MISSES, DEADLINE, BOUND, SIMULATED, P50, P99, P999, MAX, MARGIN]);
    pub const SIMULATION: Self = Self(&[TASK, JOBS, MISSES, DEADLINE, BOUND, P50, P99, P999, MAX]);
    /// Of a simulation with overruns.
    pub const CONTAINMENT: Self =
        Self(&[TASK, JOBS, MISSES, OVERRUNS, SKIPPED, DEADLINE, BOUND, P50, P99, P999, MAX]);
    pub const STATUS: Self =
        Self(&[TASK, JOBS, MISSES, OVERRUNS, SKIPPED, FAILURES, DEADLINE, BOUND, P50, P99, MAX]);

    pub fn titles(self) -> Vec<&'static str> {
        self.0.iter().map(|Column(title, _)| *title).collect()
    }

    /// The cells of a task's line, and of the line that counts from its firings if it has any.
    pub fn lines(self, row: &TaskRow) -> impl Iterator<Item = Vec<String>> + use<> {
        let from_firing = row.since_firing_ns.map(|times| {
            let (name, response_bound_ns) = ("  from firing", row.firing_bound_ns);
            let response_ns = row.response_ns.and(Some(times));
            let row = TaskRow { name, response_bound_ns, response_ns, ..*row };
            let is_shown =
                |title| [TASK, BOUND, P50, P99, P999, MAX].iter().any(|it| it.0 == title);
            let cell = |&Column(title, cell): &Column| is_shown(title).then(|| cell(&row));
            self.0.iter().map(|column| cell(column).unwrap_or_default()).collect()
        });
        [self.0.iter().map(|Column(_, cell)| cell(row)).collect()].into_iter().chain(from_firing)
    }

    pub fn table<'a>(self, rows: impl IntoIterator<Item = impl Into<TaskRow<'a>>>) -> Table {
        let mut table = Table::new(&self.titles());
        rows.into_iter().flat_map(|row| self.lines(&row.into())).for_each(|line| table.row(line));
        table
    }
}
