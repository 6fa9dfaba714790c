//! A verdict as text, the same in every command that admits a set.

use dagrt::analysis::{Overheads, Rejection, Verdict};
use dagrt::model::{Isolation, Task};
use dagrt::text::escaped;
use dagrt::units::rounded;

use crate::output::{Table, count, round_up};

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
        overheads_text(verdict.overheads(), tasks),
    )
}

/// Says which tasks are held to their period in place of a longer deadline, if any are.
pub fn long_deadline_note(tasks: &[Task]) -> Option<String> {
    let mut long = tasks.iter().filter(|task| task.deadline() > task.period());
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

fn overheads_text(overheads: Overheads, tasks: &[Task]) -> String {
    let hand_off = Some(overheads.hand_off()).filter(|_| any_isolated(tasks));
    if overheads.with_hand_off(hand_off.unwrap_or_default()) == Overheads::ZERO {
        return "none (an ideal machine)".into();
    }
    format!(
        "dispatch {}, preemption {}, migration {}, release jitter {}{}",
        rounded(overheads.dispatch()),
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
