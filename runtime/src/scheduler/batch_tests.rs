//! Batches under random events: what a core does with them keeps the rule between tasks.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::{Dag, Node, Order, Task, TaskId};
use crate::units::ms;

/// Stages of twins, each after all of the one or two before, so that chains and joins occur too.
fn task() -> impl Strategy<Value = Task> {
    vec((prop_oneof![Just(1usize), 1..12usize], 1..3usize), 1..9).prop_map(|shape| {
        let (mut dag, mut stages) = (Dag::builder(), Vec::<Vec<NodeId>>::new());
        for (stage, (width, back)) in shape.into_iter().enumerate() {
            let add = |part| dag.node(Node::new(format!("{stage}.{part}"), ms(1)));
            let nodes: Vec<NodeId> = (0..width).map(add).collect();
            for &earlier in stage.checked_sub(back).map_or(&[][..], |it| &stages[it]) {
                nodes.iter().for_each(|&node| _ = dag.edge(earlier, node));
            }
            stages.push(nodes);
        }
        Task::new("t", dag.build().unwrap(), ms(1000)).unwrap()
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Unstarted,
    Started,
    Ended,
}

struct Machine {
    scheduler: Scheduler,
    tasks: Vec<(Task, u64, Vec<Stage>)>,
    /// The job that each core is really in, and how many of its batch it has begun.
    cores: Vec<(Option<JobId>, usize)>,
}

impl Machine {
    fn is_ready(&self, JobId { slot, node }: JobId) -> bool {
        let (task, _, stages) = &self.tasks[slot.index()];
        let earlier = task.dag().predecessors(node);
        stages[node.index()] != Stage::Ended
            && earlier.iter().all(|it| stages[it.index()] == Stage::Ended)
    }

    fn set(&mut self, job: JobId, from: Stage, to: Stage) {
        assert!(self.is_ready(job));
        let stage = &mut self.tasks[job.slot.index()].2[job.node.index()];
        assert_eq!(std::mem::replace(stage, to), from);
    }

    fn recall(&mut self, core: CoreId) {
        let (job, begun) = &mut self.cores[core.index()];
        assert_eq!(Some(self.scheduler.recall(core, std::mem::take(begun))), *job);
    }

    fn end(&mut self, core: CoreId, goes_on: bool) {
        let (Some(job), begun) = self.cores[core.index()] else { return };
        self.set(job, Stage::Started, Stage::Ended);
        match self.scheduler.batch(core) {
            Some(batch) if goes_on && begun < batch.count => {
                let next = JobId { node: batch.node(begun), ..job };
                self.cores[core.index()] = (Some(next), begun + 1);
                return self.set(next, Stage::Unstarted, Stage::Started);
            }
            Some(_) => self.recall(core),
            None => {}
        }
        self.cores[core.index()].0 = None;
        let is_complete = self.tasks[job.slot.index()].2.iter().all(|&it| it == Stage::Ended);
        assert_eq!(
            self.scheduler.finish(job, Some(core), false) == Progress::Complete,
            is_complete
        );
    }

    fn dispatch(&mut self, most: usize) {
        let mut fresh = Vec::new();
        loop {
            while let Some(core) = self.scheduler.must_recall() {
                self.recall(core);
            }
            let Some(Decision { core, job, resumes, victim }) = self.scheduler.decide(None) else {
                break;
            };
            assert_eq!(self.cores[core.index()].0.replace(job), victim);
            self.set(job, if resumes { Stage::Started } else { Stage::Unstarted }, Stage::Started);
            fresh.extend((!resumes).then_some(core));
        }
        fresh.into_iter().for_each(|core| _ = self.scheduler.claim(core, || most));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1808),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_core_idles_or_runs_a_later_dag_job_while_a_claimed_subtask_waits(
        cores in 1..=5usize,
        order in proptest::sample::select(Order::ALL),
        tasks in vec(task(), 1..4),
        events in vec((0..13u8, any::<usize>(), 0..9u64), 1..300),
    ) {
        let mut scheduler = Scheduler::new(0..cores, tasks.len());
        for (id, task) in tasks.iter().enumerate() {
            scheduler.insert(Slot::new(id), DagJob::new(TaskId::new(id), task, order));
        }
        let ended = |task: Task| (task.clone(), 0, vec![Stage::Ended; task.dag().nodes().len()]);
        let tasks = tasks.into_iter().map(ended).collect();
        let mut it = Machine { scheduler, tasks, cores: vec![(None, 0); cores] };

        for (kind, pick, figure) in events {
            let id = pick % it.tasks.len();
            let (_, deadline, stages) = &mut it.tasks[id];
            if kind < 3 && stages.iter().all(|&stage| stage == Stage::Ended) {
                *deadline = figure;
                stages.fill(Stage::Unstarted);
                it.scheduler.begin(Slot::new(id), Nanos(figure));
            } else if kind == 12 && stages.iter().any(|&stage| stage != Stage::Ended) {
                *deadline = 100 + figure;
                while let Some(core) = it.scheduler.batched_core(Slot::new(id)) {
                    it.recall(core);
                }
                it.scheduler.demote(Slot::new(id), Nanos(figure));
            } else {
                it.end(CoreId::new(pick % cores), kind > 3);
            }
            it.dispatch(figure as usize);

            let rank = |job: JobId| (it.tasks[job.slot.index()].1, job.slot);
            let jobs = it.tasks.iter().enumerate().flat_map(|(id, (task, ..))| {
                task.dag().ids().map(move |node| JobId { slot: Slot::new(id), node })
            });
            let mut best: Vec<_> = jobs.filter(|&job| it.is_ready(job)).map(rank).collect();
            best.sort_unstable();
            best.truncate(cores);
            let mut running: Vec<_> = it.cores.iter().filter_map(|it| it.0).map(rank).collect();
            running.sort_unstable();
            prop_assert_eq!(running, best);
        }
    }
}

#[test]
fn a_core_claims_its_share_of_twins_and_gives_back_what_an_idle_core_could_run() {
    let mut dag = Dag::builder();
    (0..12).for_each(|part| _ = dag.node(Node::new(part.to_string(), ms(1))));
    let task = Task::new("t", dag.build().unwrap(), ms(1000)).unwrap();
    let (mut scheduler, slot) = (Scheduler::new(0..2, 1), Slot::new(0));
    scheduler.insert(slot, DagJob::new(TaskId::new(0), &task, Order::LazyCpath));
    scheduler.begin(slot, Nanos(9));
    let [first, second] = [(); 2].map(|()| scheduler.decide(None).unwrap());
    assert_eq!(scheduler.decide(None), None);

    let batch = scheduler.claim(first.core, || 99).unwrap();
    assert_eq!(batch, Batch { kinship: Kinship::Twins, from: NodeId::new(3), count: 4 });
    let (mut job, mut ran) = (second.job, Vec::new());
    loop {
        let _ = scheduler.finish(job, Some(second.core), false);
        if scheduler.must_recall().is_some() {
            break;
        }
        job = scheduler.decide(None).unwrap().job;
        ran.push(job.node.index());
    }
    // The critical subtask, which ranks last, has not gone ahead of them.
    assert_eq!(ran, [7, 8, 9, 10, 11]);
    assert_eq!(scheduler.recall(first.core, 2).node.index(), 4);
    assert_eq!(scheduler.decide(None).unwrap().job.node.index(), 5);
}

#[test]
fn claimed_twins_displace_a_job_that_is_demoted() {
    let task = |count| {
        let mut dag = Dag::builder();
        dag.node(Node::new("critical", ms(9)));
        (1..count).for_each(|part| _ = dag.node(Node::new(part.to_string(), ms(1))));
        Task::new("t", dag.build().unwrap(), ms(1000)).unwrap()
    };
    let (mut scheduler, [faulty, wide]) = (Scheduler::new(0..3, 2), [0, 1].map(Slot::new));
    for (slot, count) in [(faulty, 1), (wide, 9)] {
        scheduler.insert(
            slot,
            DagJob::new(TaskId::new(slot.index()), &task(count), Order::CriticalFirst),
        );
        scheduler.begin(slot, Nanos(9));
    }
    let [_, mut other, claiming] = [(); 3].map(|()| scheduler.decide(None).unwrap());
    assert_eq!(scheduler.claim(claiming.core, || 99).unwrap().count, 2);
    while other.job.node.index() < 8 {
        let _ = scheduler.finish(other.job, Some(other.core), false);
        assert_eq!(scheduler.must_recall(), None);
        other = scheduler.decide(None).unwrap();
    }

    scheduler.demote(faulty, Nanos(1));
    assert_eq!(scheduler.must_recall(), Some(claiming.core));
    scheduler.recall(claiming.core, 0);
    assert_eq!(scheduler.decide(None).unwrap().victim.unwrap().slot, faulty);
}
