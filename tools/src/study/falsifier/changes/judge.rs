//! Simulating a timeline, and holding each dag-job to what was promised while it was pending.
//!
//! Beside a faulty task it is allowed that task's overshoot too and, up to its deadline, the work of
//! the dag-jobs that outrank it and are released in the extra time.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::TaskId;
use dagrt::simulator::Simulator;
use dagrt::trace::{TraceEvent, TraceKind};

use super::timeline::{Timeline, Version};

/// The dag-job of a correct task that came nearest to what it is allowed, or went furthest beyond.
#[derive(Default)]
pub struct Finding {
    pub version: usize,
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

pub fn judge(timeline: &Timeline, contains: bool) -> Finding {
    let (tasks, simulator) = (timeline.tasks(), Simulator::new(timeline.cores).contain(contains));
    let is_faulty =
        |version: &&Version| timeline.is_faulty(version) && !version.releases.is_empty();
    let faulty = timeline.versions.iter().filter(is_faulty);
    let overshoot: Duration = faulty.map(|version| simulator.overshoot(&version.task)).sum();
    let mut finding = Finding::default();
    timeline.script().observe(&tasks, simulator, |event| {
        let correct =
            event.dag_job().filter(|(id, _)| !timeline.is_faulty(&timeline.versions[id.index()]));
        match (correct, event.kind()) {
            (Some((id, _)), TraceKind::Complete { response, .. }) => {
                finding.note(timeline, id, (event.time() - response, event.time()), overshoot);
            }
            (Some((id, _)), TraceKind::Demote) => finding.wrongly_demoted = Some(id.index()),
            _ => {}
        }
        ControlFlow::Continue(())
    });
    finding
}

impl Finding {
    fn note(
        &mut self,
        timeline: &Timeline,
        id: TaskId,
        (release, end): (Duration, Duration),
        overshoot: Duration,
    ) {
        let task = &timeline.versions[id.index()].task;
        let (deadline, path) = (task.scheduling_deadline(), task.dag().critical_path_length());
        let promises = &timeline.promises;
        let first = promises.partition_point(|(since, _)| *since <= release).saturating_sub(1);
        for (index, (_, bounds)) in
            promises.iter().enumerate().skip(first).take_while(|it| it.1.0 < end)
        {
            // The control's history knows nothing of a removed task.
            let bound = bounds.get(&id).copied().flatten().unwrap_or(deadline).min(deadline);
            let response = promises.get(index + 1).map_or(end, |next| next.0.min(end)) - release;
            let mut allowed = bound;
            if overshoot.is_zero() {
                self.of_deadline = self.of_deadline.max(response.div_duration_f64(deadline));
                self.of_bound = self.of_bound.max(response.div_duration_f64(bound));
            } else {
                let let_in = let_in(timeline, release + bound, end, release + deadline);
                allowed = deadline.min(bound + let_in) + overshoot;
            }
            let score = match response > allowed {
                true => 1.0 + response.div_duration_f64(allowed),
                false => response
                    .saturating_sub(path)
                    .div_duration_f64(allowed.saturating_sub(path) + allowed / 20),
            };
            if score > self.score {
                (self.version, self.response, self.allowed, self.score) =
                    (id.index(), response, allowed, score);
            }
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

pub struct QuietInstants {
    pub count: u64,
    /// For each version without a dag-job in progress: the first after its last.
    pub forgotten_at: Vec<Option<u64>>,
}

/// Counts them up to `now`, as the executor does.
pub fn quiet_instants(timeline: &Timeline, now: Duration) -> QuietInstants {
    let versions = timeline.versions.len();
    let (mut count, mut foreground, mut last) = (0, Vec::new(), vec![0; versions]);
    let mut is_busy = vec![false; versions];
    let observe = |event: &TraceEvent| {
        if event.time() > now {
            return ControlFlow::Break(());
        }
        let Some((id, _)) = event.dag_job() else { return ControlFlow::Continue(()) };
        match event.kind() {
            TraceKind::Release { .. } => {
                foreground.push(id);
                (last[id.index()], is_busy[id.index()]) = (count + 1, true);
            }
            kind @ (TraceKind::Demote | TraceKind::Complete { .. }) => {
                is_busy[id.index()] = kind == TraceKind::Demote;
                let has_left = foreground.extract_if(.., |each| *each == id).count() > 0;
                count += u64::from(has_left && foreground.is_empty());
            }
            _ => {}
        }
        ControlFlow::Continue(())
    };
    timeline.script().observe(
        &timeline.tasks(),
        Simulator::new(timeline.cores).contain(true),
        observe,
    );
    let forgotten_at = last.into_iter().zip(is_busy).map(|(at, is_busy)| (!is_busy).then_some(at));
    QuietInstants { count, forgotten_at: forgotten_at.collect() }
}
