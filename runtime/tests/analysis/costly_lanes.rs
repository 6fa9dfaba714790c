//! The test and the bounds for lanes against a machine that really pays the overheads, a microsecond
//! at a time. It shares no code with the scheduler or the analysis.

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::analysis::{Overheads, Verdict};
use dagrt::model::{CoreId, Isolation, NodeId, Step, Task};
use dagrt::units::us;
use fastrand::Rng;

use crate::lanes::{lanes, with_pins};
use crate::sets::{random_in_microseconds, ticks};

/// A subtask in its lane.
struct Job {
    id: NodeId,
    close: Duration,
    left: u64,
}

struct DagJob {
    release: u64,
    noticed: u64,
    /// How long noticing it takes.
    noticing: u64,
    /// When the home has passed the release on, after all interruptions that it had by then.
    sent: u64,
    /// For each core, the subtasks that have not ended, the next one last.
    lanes: Vec<Vec<Job>>,
    has_ended: Vec<bool>,
    has_called_home: bool,
}

struct Machine<'a> {
    tasks: &'a [Task],
    verdict: &'a Verdict,
    overheads: Overheads,
    /// Whether releases can be late and far apart, and subtasks short.
    is_irregular: bool,
    rng: Rng,
}

impl Machine<'_> {
    fn home(&self, task: usize) -> usize {
        self.verdict.placement(task).unwrap().home().index()
    }

    fn call(&self) -> u64 {
        ticks(self.overheads.dispatch()).min(8)
    }

    fn hand_off(&self, task: usize) -> u64 {
        let is_isolated = self.tasks[task].isolation() == Isolation::Process;
        if is_isolated { ticks(self.overheads.hand_off()) } else { 0 }
    }

    fn up_to(&mut self, most: u64) -> u64 {
        if self.is_irregular && self.rng.u32(..3) == 0 { self.rng.u64(..=most) } else { most }
    }

    fn dag_job(&mut self, task: usize, release: u64) -> DagJob {
        let (dag, steps) = (self.tasks[task].dag(), self.verdict.placement(task).unwrap().steps());
        let all: Vec<(NodeId, CoreId)> = steps
            .iter()
            .flat_map(|step| step.nodes().iter().map(|&id| (id, step.core())))
            .collect();
        // The last subtask on `core` that one of those up to `at` in its own lane waits for.
        let awaited = |at: usize, core: CoreId, with_own: bool| {
            let lane = all[..at + usize::from(with_own)].iter().filter(|it| it.1 == all[at].1);
            let before: Vec<&NodeId> = lane.flat_map(|it| dag.predecessors(it.0)).collect();
            all.iter().rev().find(|it| it.1 == core && before.contains(&&it.0)).map(|it| it.0)
        };
        let cores: BTreeSet<CoreId> = steps.iter().map(Step::core).collect();
        // Each subtask that can wait for another core, with the one there whose end it waits for.
        let mut gates = Vec::new();
        for (at, &(id, own)) in all.iter().enumerate() {
            let new =
                |&core| awaited(at, core, true).filter(|&it| Some(it) != awaited(at, core, false));
            gates.extend(cores.iter().filter(|&&it| it != own).filter_map(new).map(|it| (id, it)));
        }
        let mut lanes: Vec<Vec<Job>> = (0..self.verdict.cores()).map(|_| Vec::new()).collect();
        for step in steps {
            for &id in step.nodes() {
                let (node, costs) = (dag.node(id), self.overheads);
                let waits =
                    lanes[step.core().index()].is_empty() || gates.iter().any(|it| it.0 == id);
                let start = if waits { costs.dispatch() } else { costs.continuation() };
                let switch = ticks(costs.preemption()) + self.hand_off(task);
                let left = ticks(start)
                    + self.up_to(ticks(node.wcet())).max(1)
                    + self.hand_off(task)
                    + if node.same_thread() { switch } else { 0 }
                    + gates.iter().filter(|it| it.1 == id).count() as u64 * self.call();
                lanes[step.core().index()].insert(0, Job { id, close: step.close(), left });
            }
        }
        let is_sent = |&(core, lane): &(usize, &Vec<Job>)| {
            let is_source = |job: &Job| dag.predecessors(job.id).is_empty();
            core != self.home(task) && lane.last().is_some_and(is_source)
        };
        let calls = lanes.iter().enumerate().filter(is_sent).count() as u64;
        let jitter = ticks(self.overheads.release_jitter());
        DagJob {
            release,
            noticed: release + if self.rng.bool() { jitter } else { self.rng.u64(..=jitter) },
            noticing: ticks(self.overheads.dispatch()) + calls * self.call(),
            sent: u64::MAX,
            lanes,
            has_ended: vec![false; dag.nodes().len()],
            has_called_home: false,
        }
    }

    fn highest_ranked(&self, pending: &[DagJob], core: usize, now: u64) -> Option<usize> {
        let rank = |(task, each): (usize, &DagJob)| {
            let job = each.lanes[core].last()?;
            let awaited = self.tasks[task].dag().predecessors(job.id);
            let is_sent = core != self.home(task) && awaited.is_empty();
            let is_ready = now >= if is_sent { each.sent } else { each.noticed }
                && awaited.iter().all(|before| each.has_ended[before.index()]);
            is_ready.then_some((us(each.release) + job.close, task))
        };
        pending.iter().enumerate().filter_map(rank).min().map(|(_, task)| task)
    }

    /// Each task's longest response, and whether any step ended after its close.
    fn run(&mut self, ticks_to_run: u64) -> (Vec<Duration>, bool) {
        let (count, cores) = (self.tasks.len(), self.verdict.cores());
        let mut pending = Vec::new();
        for task in 0..count {
            let offset = if self.is_irregular { self.rng.u64(..60) } else { 0 };
            pending.push(self.dag_job(task, offset));
        }
        let (mut worst, mut is_late) = (vec![Duration::ZERO; count], false);
        // For each core: the task whose subtask has begun there, and when interruptions end.
        let (mut running, mut interrupted) = (vec![None; cores], vec![0; cores]);
        for now in 0..ticks_to_run {
            let mut noticed: Vec<_> =
                pending.iter_mut().enumerate().filter(|it| it.1.noticed == now).collect();
            for (task, each) in &noticed {
                interrupted[self.home(*task)] =
                    interrupted[self.home(*task)].max(now) + each.noticing;
            }
            noticed.iter_mut().for_each(|(task, each)| each.sent = interrupted[self.home(*task)]);
            let is_free = |core: usize| interrupted[core] <= now;
            let choose = |core| self.highest_ranked(&pending, core, now).filter(|_| is_free(core));
            for (core, chosen) in (0..cores).map(choose).enumerate().collect::<Vec<_>>() {
                let Some(task) = chosen else { continue };
                if let Some(victim) = running[core].replace(task).filter(|&it| it != task) {
                    let switch = ticks(self.overheads.preemption()) + self.hand_off(victim);
                    let displacing = self.rng.u64(..=switch);
                    pending[task].lanes[core].last_mut().unwrap().left += displacing;
                    pending[victim].lanes[core].last_mut().unwrap().left += switch - displacing;
                }
                let (each, home) = (&mut pending[task], self.home(task));
                let is_last = each.lanes.iter().map(Vec::len).sum::<usize>() == 1;
                let job = each.lanes[core].last_mut().unwrap();
                job.left -= 1;
                if job.left == 0 && is_last && core != home && !each.has_called_home {
                    (job.left, each.has_called_home) = (self.call(), true);
                }
                let response = us(now + 1 - each.release);
                is_late |= response > job.close;
                worst[task] = worst[task].max(response);
                if job.left > 0 {
                    continue;
                }
                (each.has_ended[job.id.index()], running[core]) = (true, None);
                each.lanes[core].pop();
                if is_last {
                    let counting = if core == home { 0 } else { ticks(self.overheads.dispatch()) };
                    interrupted[home] = interrupted[home].max(now + 1) + counting;
                    let next =
                        each.release + ticks(self.tasks[task].period()) + 40 - self.up_to(40);
                    pending[task] = self.dag_job(task, next);
                }
            }
        }
        (worst, is_late)
    }
}

/// Mostly one cost at a time, so that no other's margin hides a hole in its accounting.
fn random_overheads(rng: &mut Rng) -> Overheads {
    let only = rng.usize(..6);
    let mut cost = |which, most| us(if only == which || only == 4 { rng.u64(1..=most) } else { 0 });
    Overheads::ZERO
        .with_dispatch(cost(0, 6))
        .with_continuation(cost(0, 2))
        .with_preemption(cost(1, 8))
        .with_release_jitter(cost(2, 20))
        .with_hand_off(cost(3, 5))
}

#[test]
fn closes_and_bounds_hold_on_a_machine_that_pays_the_overheads_and_many_bounds_are_reached() {
    let mut rng = Rng::with_seed(5);
    let (mut sets, mut split, mut reached, mut ideal_broken) = (0, 0, 0, 0);
    while sets < 200 {
        let (tasks, cores) = (random_in_microseconds(&mut rng, 20), rng.usize(1..=3));
        let isolate = |task: Task| {
            if rng.u32(..4) == 0 { task.with_isolation(Isolation::Process) } else { task }
        };
        let tasks: Vec<Task> = tasks.into_iter().map(isolate).collect();
        let tasks = if rng.bool() { with_pins(&mut rng, tasks, cores) } else { tasks };
        if tasks.iter().map(Task::utilization).sum::<f64>() > 0.85 * cores as f64 {
            continue;
        }
        let overheads = random_overheads(&mut rng);
        // As a control, some sets are admitted as if the machine were ideal.
        let is_control = rng.u32(..10) == 0;
        let counted = if is_control { Overheads::ZERO } else { overheads };
        let verdict = lanes(cores).overheads(counted).check(&tasks);
        if !verdict.admitted() {
            continue;
        }
        sets += 1;
        let (is_irregular, rng) = (rng.u32(..4) > 0, rng.fork());
        let mut machine =
            Machine { tasks: &tasks, verdict: &verdict, overheads, is_irregular, rng };
        let (worst, is_late) = machine.run(1500);
        assert!(!is_late || is_control, "{overheads:?}, {tasks:?}, {verdict:?}");
        for (task, worst) in worst.into_iter().enumerate() {
            let bound = verdict.response_bound(task).unwrap();
            assert!(worst <= bound || is_control, "{task}: {worst:?}, {tasks:?}, {verdict:?}");
            ideal_broken += usize::from(worst > bound);
            reached += usize::from(!is_control && worst == bound && tasks.len() > cores);
            split += usize::from(verdict.placement(task).unwrap().steps().len() > 1);
        }
    }
    assert!(split > 20 && reached > 10 && ideal_broken > 10, "{split} {reached} {ideal_broken}");
}
