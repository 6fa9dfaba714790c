//! The overhead accounting against a machine that really pays the overheads, a microsecond at a
//! time. It shares no code with the scheduler or the analysis.

use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::{NodeId, Task};
use dagrt::units::us;
use fastrand::Rng;

use crate::sets::{ideal, random_in_microseconds, ticks};

#[derive(Clone, Copy, Debug)]
struct Costs {
    dispatch: u64,
    continuation: u64,
    preemption: u64,
    migration: u64,
    jitter: u64,
}

#[derive(Clone, Default)]
struct Job {
    left: u64,
    /// Ticks on a core that bring no progress.
    debt: u64,
    started: bool,
}

struct DagJob {
    release: u64,
    visible: u64,
    jobs: Vec<Job>,
}

struct Machine<'a> {
    tasks: &'a [Task],
    cores: usize,
    costs: Costs,
    lazy: bool,
    rng: Rng,
}

impl Machine<'_> {
    fn follows(&self, task: usize, id: NodeId) -> bool {
        let dag = self.tasks[task].dag();
        dag.predecessors(id).len() == 1 && dag.successors(dag.predecessors(id)[0]) == [id]
    }

    fn dag_job(&mut self, task: usize, release: u64) -> DagJob {
        let late =
            if self.rng.bool() { self.costs.jitter } else { self.rng.u64(..=self.costs.jitter) };
        let (dag, costs) = (self.tasks[task].dag(), self.costs);
        let start = |id| if self.follows(task, id) { costs.continuation } else { costs.dispatch };
        let left = dag.ids().map(|id| ticks(dag.node(id).wcet()) + start(id));
        let jobs = left.map(|left| Job { left, ..Job::default() }).collect();
        DagJob { release, visible: release + late, jobs }
    }

    fn highest_ranked(&self, pending: &[DagJob], now: u64) -> Vec<(usize, NodeId)> {
        let mut ready = Vec::new();
        for (task, dag_job) in pending.iter().enumerate().filter(|(_, each)| each.visible <= now) {
            let (dag, left) = (self.tasks[task].dag(), |id: &NodeId| dag_job.jobs[id.index()].left);
            let deadline = dag_job.release + ticks(self.tasks[task].deadline());
            for id in dag.ids().filter(|id| left(id) > 0) {
                if dag.predecessors(id).iter().all(|before| left(before) == 0) {
                    let last = dag.critical_path().contains(&id) == self.lazy;
                    ready.push((deadline, task, last, !dag_job.jobs[id.index()].started, id));
                }
            }
        }
        ready.sort_unstable();
        ready.into_iter().take(self.cores).map(|(_, task, _, _, id)| (task, id)).collect()
    }

    fn worst_responses(&mut self, length: u64) -> Vec<u64> {
        let count = self.tasks.len();
        let mut pending: Vec<DagJob> = Vec::new();
        for task in 0..count {
            let offset = self.rng.u64(..30);
            pending.push(self.dag_job(task, offset));
        }
        let (mut worst, mut running) = (vec![0; count], Vec::<(usize, NodeId)>::new());
        // Each interruption's end, and the place in the ranking of the job that it stalls.
        let mut interruptions: Vec<(u64, usize)> = Vec::new();
        for now in 0..length {
            for _ in
                pending.iter().filter(|each| each.visible == now && running.len() == self.cores)
            {
                interruptions.push((now + self.costs.dispatch, self.rng.usize(..self.cores)));
            }
            interruptions.retain(|&(end, _)| end > now);

            let chosen = self.highest_ranked(&pending, now);
            let victims = running.iter().filter(|job| !chosen.contains(job));
            for (victim, newcomer) in
                victims.zip(chosen.iter().filter(|job| !running.contains(job)))
            {
                let displacing = self.rng.u64(..=self.costs.preemption);
                let migration = if self.cores > 1 { self.costs.migration } else { 0 };
                pending[newcomer.0].jobs[newcomer.1.index()].debt = displacing;
                pending[victim.0].jobs[victim.1.index()].debt =
                    self.costs.preemption - displacing + migration;
            }
            // A worker between two subtasks notices a release, even if another core is idle.
            let is_between = |&(task, id): &(usize, NodeId)| {
                self.follows(task, id) && !pending[task].jobs[id.index()].started
            };
            let is_noticed =
                running.len() < self.cores && pending.iter().any(|it| it.visible == now);
            if let Some(place) = chosen.iter().position(is_between).filter(|_| is_noticed) {
                interruptions.push((now + self.costs.dispatch - self.costs.continuation, place));
            }
            running = chosen;
            for (place, &(task, id)) in running.iter().enumerate() {
                let job = &mut pending[task].jobs[id.index()];
                job.started = true;
                if interruptions.iter().all(|&(end, stalled)| stalled != place || end == now) {
                    *(if job.debt > 0 { &mut job.debt } else { &mut job.left }) -= 1;
                }
            }
            running.retain(|&(task, id)| pending[task].jobs[id.index()].left > 0);

            for task in 0..count {
                let release = pending[task].release;
                worst[task] = worst[task].max((now + 1).saturating_sub(release));
                if pending[task].jobs.iter().all(|job| job.left == 0) {
                    let gap = if self.rng.u32(..4) == 0 { self.rng.u64(..40) } else { 0 };
                    let next = release + ticks(self.tasks[task].period()) + gap;
                    pending[task] = self.dag_job(task, next);
                }
            }
        }
        worst
    }
}

#[test]
fn bounds_hold_on_a_machine_that_pays_the_overheads_and_ideal_bounds_do_not() {
    let mut rng = Rng::with_seed(4);
    let (mut sets, mut ideal_broken) = (0, 0);
    while sets < 400 {
        let (tasks, cores) = (random_in_microseconds(&mut rng, 20), rng.usize(1..=3));
        // Mostly one cost at a time, so that no other's margin hides a hole in its accounting.
        let only = rng.usize(..5);
        let mut cost = |which, most| if only == which || only == 4 { rng.u64(1..=most) } else { 0 };
        let dispatch = cost(0, 6);
        let costs = Costs {
            dispatch,
            continuation: cost(0, 6).min(dispatch),
            preemption: cost(1, 8),
            migration: cost(2, 8),
            jitter: cost(3, 20),
        };
        let overheads = Overheads::ZERO
            .with_dispatch(us(costs.dispatch))
            .with_continuation(us(costs.continuation))
            .with_preemption(us(costs.preemption))
            .with_migration(us(costs.migration))
            .with_release_jitter(us(costs.jitter));
        let verdict = Admission::new(cores).test(Test::Best).overheads(overheads).check(&tasks);
        if !verdict.admitted() || tasks.len() < 2 {
            continue;
        }
        sets += 1;
        let mut machine =
            Machine { tasks: &tasks, cores, costs, lazy: rng.bool(), rng: rng.fork() };
        let without = ideal(cores, Test::Best).check(&tasks);
        for (task, worst) in machine.worst_responses(1500).into_iter().map(us).enumerate() {
            let bound = verdict.response_bound(task).unwrap();
            assert!(
                worst <= bound,
                "task {task}: {worst:?} > {bound:?}, {cores} cores, {costs:?}, {tasks:?}"
            );
            ideal_broken +=
                usize::from(without.response_bound(task).is_some_and(|bound| worst > bound));
        }
    }
    assert!(ideal_broken > 100, "{ideal_broken}");
}
