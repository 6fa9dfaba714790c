//! Putting a recording together from the tracker, the statistics and the verdict.

use std::ops::ControlFlow;
use std::time::Duration;

use super::data::*;
use super::tracker::{Followed, Tracker};
use super::{Cause, Recording, TraceEvent, TraceKind};
use crate::analysis::Verdict;
use crate::host::{Finding, Host};
use crate::metrics::{Distribution, Meters, TaskStats};
use crate::model::{Channel, Idle, Nanos, NodeId, Order, Policy, Step, Task, TaskId};
use crate::simulator::{Scenario, Simulator};

/// The most steps that the simulation beside a run takes, so that it is quick after any run.
const SIMULATED_STEPS: u32 = 2_000_000;

/// What was measured of one task.
#[derive(Clone, Default)]
pub(super) struct Observed {
    stats: TaskStats,
    /// Each subtask's count and CPU times. A simulation has none.
    execution: Vec<(u64, Option<Percentiles>)>,
    simulated_max: Option<Duration>,
}

impl Observed {
    pub(super) fn from_meters(task: &Task, meters: &Meters) -> Self {
        let times = task.dag().ids().map(|node| meters.execution.snapshot(node.index()));
        let execution = times.map(|times| (times.count(), percentiles(&times))).collect();
        Self { stats: meters.snapshot(), execution, simulated_max: None }
    }

    pub(super) fn from_simulation(stats: TaskStats) -> Self {
        let simulated_max = (stats.jobs() > 0).then(|| stats.response().max());
        Self { stats, execution: Vec::new(), simulated_max }
    }
}

pub(super) fn ns(time: Duration) -> u64 {
    Nanos::from(time).0
}

pub(super) fn percentiles(times: &Distribution) -> Option<Percentiles> {
    let [p50, p99, p999] = [50.0, 99.0, 99.9].map(|percent| ns(times.percentile(percent)));
    (times.count() > 0).then(|| Percentiles {
        min: ns(times.min()),
        p50,
        p99,
        p999,
        max: ns(times.max()),
    })
}

pub(super) fn setting(origin: Origin, verdict: &Verdict, order: Order) -> Setting {
    let overheads = verdict.overheads();
    Setting {
        origin,
        mode: None,
        admitted: verdict.admitted(),
        guaranteed: false,
        test: match verdict.policy() {
            Policy::Global => verdict.test().name().into(),
            Policy::Lanes => Policy::Lanes.name().into(),
        },
        policy: verdict.policy().name().into(),
        idle: None,
        rejection: verdict.rejection().map(|rejection| format!("{rejection:#}")),
        cores: verdict.cores(),
        cpus: Vec::new(),
        order: order.name().into(),
        dispatch_ns: ns(overheads.dispatch()),
        continuation_ns: Some(ns(overheads.continuation())),
        preemption_ns: ns(overheads.preemption()),
        migration_ns: ns(overheads.migration()),
        release_jitter_ns: ns(overheads.release_jitter()),
        hand_off_ns: None,
        end_ns: 0,
        simulated_until_ns: None,
        work_seed: None,
        warnings: Vec::new(),
        host: None,
    }
}

/// How a runtime ran.
pub(crate) struct Run<'a> {
    pub(crate) mode: &'static str,
    /// The guarantee has held all along.
    pub(crate) guaranteed: bool,
    pub(crate) cpus: &'a [usize],
    pub(crate) warnings: Vec<String>,
    pub(crate) verdict: Verdict,
    pub(crate) order: Order,
    pub(crate) idle: Idle,
}

pub(super) fn run_setting(run: Run) -> Setting {
    Setting {
        mode: Some(run.mode.into()),
        idle: Some(run.idle.name().into()),
        guaranteed: run.guaranteed,
        cpus: run.cpus.into(),
        warnings: run.warnings,
        host: Some(host(run.cpus)),
        ..setting(Origin::Run, &run.verdict, run.order)
    }
}

pub(super) fn host(cpus: &[usize]) -> HostRecord {
    let host = Host::inspect();
    let record = |finding: &Finding| FindingRecord {
        topic: finding.topic().into(),
        status: finding.status().name().into(),
        detail: finding.detail().into(),
        fix: finding.fix().map(Into::into),
    };
    let findings = host.findings(cpus).iter().map(record).collect();
    HostRecord { kernel: host.kernel(), processor: host.processor(), findings }
}

/// As many periodic releases of each task as the run had, with every subtask at its WCET.
struct SameReleases<'a> {
    tasks: Vec<&'a mut Observed>,
    steps: u32,
    stopped_at: Option<Duration>,
}

impl Scenario for SameReleases<'_> {
    fn release(&mut self, task: TaskId, job: u64, earliest: Duration) -> Option<Duration> {
        let stats = &self.tasks[task.index()].stats;
        (job < stats.released() + stats.skipped()).then_some(earliest)
    }

    fn observe(&mut self, event: &TraceEvent) -> ControlFlow<()> {
        if let (Some((task, _)), TraceKind::Complete { response }) = (event.dag_job(), event.kind())
        {
            let longest = &mut self.tasks[task.index()].simulated_max;
            *longest = Some(response).max(*longest);
        }
        self.steps += 1;
        if self.steps < SIMULATED_STEPS {
            return ControlFlow::Continue(());
        }
        self.stopped_at = Some(event.time());
        ControlFlow::Break(())
    }
}

/// Gives each task its simulated worst case. Returns how far the simulation got, if not to the end.
pub(super) fn simulate_beside<'a>(
    mut simulator: Simulator,
    tasks: impl Iterator<Item = (&'a mut Observed, &'a Followed)>,
) -> Option<u64> {
    let (tasks, followed): (Vec<_>, Vec<_>) = tasks.unzip();
    let timings: Vec<Task> = followed.iter().map(|each| each.task.clone()).collect();
    simulator.placements = followed.iter().map(|each| each.placement.clone()).collect();
    let mut scenario = SameReleases { tasks, steps: 0, stopped_at: None };
    simulator.play(&timings, &mut scenario);
    scenario.stopped_at.map(ns)
}

/// `tracker` is closed, and `observed` is in the order of its tasks.
pub(super) fn recording(
    setting: Setting,
    tracker: Tracker,
    observed: Vec<Observed>,
    forgotten: u64,
) -> Recording {
    let describe = |(followed, observed): (&Followed, Observed)| {
        let mut causes = tracker.ledger.counts(followed.id);
        if tracker.lost > 0 {
            count_unseen_misses(&mut causes, observed.stats.misses());
        }
        task_record(followed, observed, causes)
    };
    let tasks: Vec<TaskRecord> = tracker.tasks.iter().zip(observed).map(describe).collect();

    let ids: Vec<usize> = tracker.tasks.iter().map(|followed| followed.id).collect();
    let renumber = |task: &mut usize| ids.binary_search(task).map(|index| *task = index).is_ok();
    let mut kept = tracker.store.into_kept(tracker.now);
    let mut incidents = tracker.ledger.into_incidents();
    incidents.retain_mut(|incident| renumber(&mut incident.task));
    kept.spans.retain_mut(|span| renumber(&mut span.task));
    kept.jobs.retain_mut(|job| renumber(&mut job.task));
    kept.marks.retain_mut(|mark| mark.task.as_mut().is_none_or(renumber));

    let mut data = Data {
        setting: Setting { end_ns: tracker.now.0, ..setting },
        tasks,
        incidents,
        losses: Losses::default(),
        windows: kept.windows,
        spans: kept.spans,
        jobs: kept.jobs,
        marks: kept.marks,
        chains: Vec::new(),
        channels: Vec::new(),
    };
    let counts = data.tasks.iter().flat_map(|task| &task.causes);
    let late: u64 = counts.map(|count| count.misses + count.broken_bounds).sum();
    let is_shown = |job: &&JobRecord| {
        job.cause.is_some() && data.covers(job.release_ns, job.end_ns.unwrap_or(job.release_ns))
    };
    let worst = data.tasks.iter().filter_map(|task| task.worst_job_ns);
    data.losses = Losses {
        events: tracker.lost,
        records: kept.dropped,
        incidents: late.saturating_sub(data.incidents.len() as u64),
        incident_windows: late.saturating_sub(data.jobs.iter().filter(is_shown).count() as u64),
        worst_windows: worst.filter(|&(from, to)| !data.covers(from, to)).count() as u64,
        tasks: forgotten,
    };
    Recording(data)
}

/// The counters saw every miss. One whose events were all lost has no known cause.
fn count_unseen_misses(causes: &mut Vec<CauseCount>, misses: u64) {
    let unseen = misses.saturating_sub(causes.iter().map(|count| count.misses).sum());
    match causes.iter_mut().find(|count| count.cause == Cause::Unknown) {
        Some(unknown) => unknown.misses += unseen,
        None if unseen == 0 => {}
        None => causes.push(CauseCount { cause: Cause::Unknown, misses: unseen, broken_bounds: 0 }),
    }
}

fn task_record(followed: &Followed, observed: Observed, causes: Vec<CauseCount>) -> TaskRecord {
    let (task, dag, stats) = (&followed.task, followed.task.dag(), &observed.stats);
    let indices = |nodes: &[NodeId]| nodes.iter().map(|node| node.index()).collect();
    let node = |id: NodeId| {
        let (jobs, execution_ns) = observed.execution.get(id.index()).copied().unwrap_or_default();
        let (name, wcet_ns) = (dag.node(id).name().into(), ns(dag.node(id).wcet()));
        let names = |channels: &[Channel]| channels.iter().map(|it| it.name().into()).collect();
        let (reads, writes) = (names(dag.node(id).reads()), names(dag.node(id).writes()));
        NodeRecord {
            name,
            wcet_ns,
            after: indices(dag.predecessors(id)),
            jobs,
            execution_ns,
            reads,
            writes,
        }
    };
    let step = |step: &Step| StepRecord {
        core: step.core.index(),
        nodes: indices(&step.nodes),
        open_ns: step.open.0,
        close_ns: step.close.0,
    };
    TaskRecord {
        restarts: None,
        stage_of: task.stage().map(|stage| stage.pipeline().name().into()),
        released_by: task.release().channel().map(Into::into),
        name: task.name().into(),
        period_ns: ns(task.period()),
        deadline_ns: ns(task.deadline()),
        response_bound_ns: followed.bound.map(|bound| bound.0),
        simulated_max_ns: observed.simulated_max.map(ns),
        jobs: stats.jobs(),
        misses: stats.misses(),
        overruns: stats.overruns(),
        skipped: stats.skipped(),
        failures: stats.failures(),
        preemptions: stats.preemptions(),
        migrations: stats.migrations(),
        response_ns: percentiles(stats.response()),
        release_latency_ns: percentiles(stats.release_latency()),
        since_firing_ns: stats
            .is_triggered()
            .then(|| percentiles(stats.since_firing()).unwrap_or_default()),
        firing_bound_ns: followed.bound.and_then(|bound| stats.firing_bound(bound.into())).map(ns),
        response_buckets: stats.response().buckets().map(|(top, count)| (ns(top), count)).collect(),
        worst_job_ns: followed.worst.map(|(from, to)| (from.0, to.0)),
        causes,
        critical_path: indices(dag.critical_path()),
        nodes: dag.ids().map(node).collect(),
        placement: followed.placement.as_ref().map(|placement| PlacementRecord {
            home: placement.home.index(),
            steps: placement.steps.iter().map(step).collect(),
        }),
    }
}
