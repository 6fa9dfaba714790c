//! Simulating a timeline, and holding each dag-job to what was promised while it was pending.
//!
//! Beside a faulty task it is allowed that task's overshoot too and, up to its deadline, the work of
//! the dag-jobs that outrank it and are released in the extra time. Under lanes each step is held
//! to its close, and only the cores that [the fault reaches](super::reach) get an allowance.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::analysis::history;
use dagrt::model::NodeId;

use super::reach;
use super::timeline::{Timeline, Version};
use crate::study::falsifier::machine::{Machine, Seen, Sight};

/// The dag-job of a correct task that came nearest to what it is allowed, or went furthest beyond.
#[derive(Default)]
pub struct Finding {
    pub version: usize,
    /// If it is a subtask that has ended after its step's close.
    pub subtask: Option<NodeId>,
    pub response: Duration,
    pub allowed: Duration,
    /// The share of its slack that it lost.
    pub score: f64,
    /// The largest of all responses over their deadlines, and over their bounds.
    pub of_deadline: f64,
    pub of_bound: f64,
    /// A correct task's dag-job that the budgets took for a faulty one.
    pub wrongly_demoted: Option<usize>,
}

pub fn judge(timeline: &Timeline, machine: &Machine) -> Finding {
    let is_faulty = |(_, it): &(usize, &Version)| timeline.is_faulty(it) && !it.releases.is_empty();
    let faulty = timeline.versions.iter().enumerate().filter(is_faulty);
    let overshoot = faulty.clone().map(|(index, it)| machine.overshoot(index, &it.task)).sum();
    let allowances = match &machine.placements {
        Some(_) => reach::allowances(timeline, faulty.map(|(_, version)| version), overshoot),
        None => vec![overshoot; timeline.versions.len()],
    };
    let mut finding = Finding::default();
    machine.play(&timeline.tasks(), &timeline.script(), |sight| {
        let allowance = allowances[sight.task];
        match sight.what {
            _ if timeline.is_faulty(&timeline.versions[sight.task]) => {}
            Seen::Complete => finding.note(timeline, sight, allowance),
            Seen::Demote => finding.wrongly_demoted = Some(sight.task),
            Seen::Finish(node, _) => {
                let allowed = machine.close(sight.task, node).map(|close| close + allowance);
                if let Some(allowed) = allowed.filter(|&allowed| sight.since_release() > allowed) {
                    finding.compare(
                        sight.task,
                        Some(node),
                        sight.since_release(),
                        allowed,
                        Duration::ZERO,
                    );
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    });
    finding
}

impl Finding {
    fn note(&mut self, timeline: &Timeline, sight: Sight, allowance: Duration) {
        let Sight { task: index, release, time: end, .. } = sight;
        let Version { task, placement, .. } = &timeline.versions[index];
        let (deadline, path) = (task.scheduling_deadline(), task.dag().critical_path_length());
        let promises = &timeline.promises;
        let first = promises.partition_point(|(since, _)| *since <= release).saturating_sub(1);
        for (at, (_, bounds)) in
            promises.iter().enumerate().skip(first).take_while(|it| it.1.0 < end)
        {
            // The control's history knows nothing of a removed task.
            let bound = bounds.get(&history::id(index)).copied().flatten();
            let bound = bound.unwrap_or(deadline).min(deadline);
            let response = promises.get(at + 1).map_or(end, |next| next.0.min(end)) - release;
            let allowed = if allowance.is_zero() {
                self.of_deadline = self.of_deadline.max(response.div_duration_f64(deadline));
                self.of_bound = self.of_bound.max(response.div_duration_f64(bound));
                bound
            } else if placement.is_some() {
                deadline + allowance
            } else {
                let let_in = let_in(timeline, release + bound, end, release + deadline);
                deadline.min(bound + let_in) + allowance
            };
            self.compare(index, None, response, allowed, path);
        }
    }

    fn compare(
        &mut self,
        version: usize,
        subtask: Option<NodeId>,
        response: Duration,
        allowed: Duration,
        path: Duration,
    ) {
        let score = match response > allowed {
            true => 1.0 + response.div_duration_f64(allowed),
            false => response
                .saturating_sub(path)
                .div_duration_f64(allowed.saturating_sub(path) + allowed / 20),
        };
        if score > self.score {
            *self = Self { version, subtask, response, allowed, score, ..*self };
        }
    }
}

/// The volume of the dag-jobs that are released from `from` to `to` with a deadline by `deadline`.
fn let_in(timeline: &Timeline, from: Duration, to: Duration, deadline: Duration) -> Duration {
    let volume = |Version { task, releases, .. }: &Version| {
        let counts = |at: &&Duration| {
            (from..to).contains(at) && **at + task.scheduling_deadline() <= deadline
        };
        task.dag().volume() * releases.iter().filter(counts).count() as u32
    };
    timeline.versions.iter().map(volume).sum()
}
