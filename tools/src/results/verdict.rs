//! A verdict as text, the same in every command that admits a set.

use dagrt::analysis::{Overheads, Test, Verdict};
use dagrt::model::{self, Isolation, Policy, Task};
use dagrt::text::escaped;
use dagrt::units::rounded;

use super::chain::{self, ChainResults};
use super::placement::{self, PlacementJson};
use crate::output::{Table, count, round_up};

/// The headline, the reason for a rejection with what would help, and a table of the tasks.
pub fn text(tasks: &[Task], verdict: &Verdict) -> String {
    let mut parts = vec![headline(tasks, verdict)];
    parts.extend(verdict.rejection().map(|rejection| format!("{rejection:#}")));
    parts.push(table(&model::stages(tasks), &verdict.of_stages()).to_string());
    parts.extend(chain::text(&ChainResults::proven(tasks.iter().zip((0..).map(Some)), verdict)));
    parts.extend(long_deadline_note(tasks).map(|note| format!("Note: {note}")));
    parts.iter().map(|part| part.trim_end()).collect::<Vec<_>>().join("\n\n")
}

/// Under lanes, the steps and each core's load.
pub fn placement_text(tasks: &[Task], verdict: &Verdict) -> Option<String> {
    let (tasks, verdict) = (&model::stages(tasks), &verdict.of_stages());
    let place = |(index, task)| PlacementJson::new(task, verdict.placement(index));
    let placements: Vec<_> = tasks.iter().enumerate().map(place).collect();
    let title = if verdict.admitted() { "Placement" } else { "Placement if forced" };
    let steps = placement::text(title, tasks.iter().map(Task::name).zip(&placements))?;
    let mut table = Table::new(&["core", "utilisation", "with overheads"]);
    let loads = placement::core_loads(tasks, verdict);
    for load in loads.iter().filter(|load| load.charged > 0.0) {
        let shares = [load.utilization, load.charged].map(|share| format!("{share:.3}"));
        table.row([load.core.to_string()].into_iter().chain(shares));
    }
    let unused = match loads.iter().filter(|load| load.charged == 0.0).count() {
        0 => String::new(),
        unused => format!("and {} without a task", count(unused, "core")),
    };
    Some(format!("{steps}\n\n{table}{unused}").trim_end().into())
}

/// The verdict, what it was asked about, and the overheads that it counts.
pub fn headline(tasks: &[Task], verdict: &Verdict) -> String {
    let test = test_name(verdict.policy(), verdict.test());
    let outcome = match admitted_by(verdict) {
        Some(by) if by != test => format!("Admitted by {test} ({by})"),
        Some(by) => format!("Admitted by {by}"),
        None => format!("Rejected by {test}"),
    };
    format!(
        "{outcome}: {} on {}, utilisation {:.3}\nOverheads: {}",
        count(tasks.len(), "task"),
        count(verdict.cores(), "core"),
        utilization(tasks),
        overheads_text(verdict.overheads(), tasks),
    )
}

/// What judges a set. Lanes have one test of their own, which goes by their name.
pub fn test_name(policy: Policy, test: Test) -> &'static str {
    if policy == Policy::Global { test.name() } else { policy.name() }
}

/// The name of the test that has admitted the set, which for `best` is one of the others.
pub fn admitted_by(verdict: &Verdict) -> Option<&'static str> {
    let test = verdict.admitted_by().unwrap_or(verdict.test());
    verdict.admitted().then(|| test_name(verdict.policy(), test))
}

/// The rule that the cores follow, by its policy's and its order's names. Lanes have no order.
pub fn rule_name<'a>(policy: &'a str, order: &'a str) -> &'a str {
    if policy == Policy::Lanes.name() { policy } else { order }
}

/// Says which tasks are held to their period in place of a longer deadline, if any are.
pub fn long_deadline_note(tasks: &[Task]) -> Option<String> {
    let mut long =
        tasks.iter().filter(|task| task.deadline() > task.period() && task.cut().is_none());
    let first = escaped(long.next()?.name());
    let (who, own) = match long.count() {
        0 => (format!("`{first}` is"), "its"),
        more => (format!("`{first}` and {more} more are"), "their"),
    };
    Some(format!(
        "{who} scheduled and analysed with {own} period as the deadline, since the deadline given \
         is longer than the period"
    ))
}

fn table(tasks: &[Task], verdict: &Verdict) -> Table {
    let mut table = Table::new(&[
        "task",
        "period",
        "deadline",
        "volume",
        "charged",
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
            verdict.charged_volume(index).map_or_else(|| "-".into(), rounded),
            rounded(task.dag().critical_path_length()),
            format!("{:.3}", task.utilization()),
            verdict.response_bound(index).map(round_up).map_or_else(|| "-".into(), rounded),
        ]);
    }
    table
}

fn overheads_text(overheads: Overheads, tasks: &[Task]) -> String {
    let hand_off = Some(overheads.hand_off()).filter(|_| any_isolated(tasks));
    let paid = [overheads.dispatch(), overheads.preemption(), overheads.migration()];
    if paid.into_iter().chain([overheads.release_jitter()]).chain(hand_off).all(|it| it.is_zero()) {
        return "none (an ideal machine)".into();
    }
    format!(
        "dispatch {}, continuation {}, preemption {}, migration {}, release jitter {}{}",
        rounded(overheads.dispatch()),
        rounded(overheads.continuation()),
        rounded(overheads.preemption()),
        rounded(overheads.migration()),
        rounded(overheads.release_jitter()),
        hand_off.map_or(String::new(), |time| format!(", hand-off {}", rounded(time))),
    )
}

pub fn any_isolated<'a>(tasks: impl IntoIterator<Item = &'a Task>) -> bool {
    tasks.into_iter().any(|task| task.isolation() == Isolation::Process)
}

pub fn utilization(tasks: &[Task]) -> f64 {
    tasks.iter().map(Task::utilization).fold(0.0, |sum, each| sum + each)
}
