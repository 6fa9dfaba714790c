//! The state machine against the rule written out naively, under random events.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::{Dag, Node, Order, Task, TaskId};
use crate::units::ms;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Unstarted,
    /// Unstarted, and readied by a displaced subtask that was off the critical path.
    Inherited,
    Started,
    Done,
    Lost,
}

struct Naive {
    task: Task,
    deadline: u64,
    demoted: bool,
    stages: Vec<Stage>,
}

type NaiveRank = (bool, u64, usize, bool, bool, NodeId);

impl Naive {
    fn is_complete(&self) -> bool {
        self.stages.iter().all(|stage| matches!(stage, Stage::Done | Stage::Lost))
    }

    fn ready(&self, id: usize, order: Order) -> Vec<NaiveRank> {
        let dag = self.task.dag();
        let stage = |node: NodeId| self.stages[node.index()];
        dag.ids()
            .filter(|&node| {
                matches!(stage(node), Stage::Unstarted | Stage::Inherited | Stage::Started)
            })
            .filter(|&node| dag.predecessors(node).iter().all(|&p| stage(p) == Stage::Done))
            .map(|node| {
                let later = dag.critical_path().contains(&node) == (order == Order::LazyCpath)
                    || (stage(node), order) == (Stage::Inherited, Order::CriticalFirst);
                (self.demoted, self.deadline, id, later, stage(node) != Stage::Started, node)
            })
            .collect()
    }

    fn end(&mut self, node: NodeId, failed: bool, was_displaced: bool) {
        self.stages[node.index()] = if failed { Stage::Lost } else { Stage::Done };
        let dag = self.task.dag();
        for &next in dag.successors(node) {
            let is_ready =
                dag.predecessors(next).iter().all(|p| self.stages[p.index()] == Stage::Done);
            if is_ready && was_displaced && !dag.critical_path().contains(&node) {
                self.stages[next.index()] = Stage::Inherited;
            }
        }
        for &node in dag.topological_order() {
            if dag.predecessors(node).iter().any(|p| self.stages[p.index()] == Stage::Lost) {
                self.stages[node.index()] = Stage::Lost;
            }
        }
    }
}

pub(super) fn task() -> impl Strategy<Value = Task> {
    (vec(1..9u64, 1..40), vec((0..40usize, 0..40usize), 0..40)).prop_map(|(wcets, edges)| {
        let mut dag = Dag::builder();
        let nodes = wcets.iter().enumerate();
        let ids: Vec<_> = nodes.map(|(i, &c)| dag.node(Node::new(i.to_string(), ms(c)))).collect();
        for (a, b) in edges {
            let (a, b) = (ids[a % ids.len()], ids[b % ids.len()]);
            // Odd-sized DAGs are declared against their edges.
            if a != b && (a < b) == (ids.len() % 2 == 0) {
                dag.edge(a, b);
            }
        }
        Task::new("t", dag.build().unwrap(), ms(1000)).unwrap()
    })
}

/// `b` keeps its core when `c` is displaced, and by then the critical `join` waits only for `c`.
#[test]
fn a_subtask_that_ends_while_displaced_causes_no_preemption() {
    let mut dag = Dag::builder();
    let [head, _, c, join] = [("head", 5), ("b", 1), ("c", 1), ("join", 5)]
        .map(|(name, wcet)| dag.node(Node::new(name, ms(wcet))));
    dag.edge(head, join).edge(c, join);
    let task = Task::new("t", dag.build().unwrap(), ms(1000)).unwrap();
    let (slot, urgent) = (Slot::new(0), Slot::new(1));
    let mut scheduler = Scheduler::new(0..2, 2);
    scheduler.insert(slot, DagJob::new(TaskId::new(0), &task, Order::CriticalFirst));
    let mut one = Dag::builder();
    one.node(Node::new("only", ms(1)));
    let one = Task::new("urgent", one.build().unwrap(), ms(10)).unwrap();
    scheduler.insert(urgent, DagJob::new(TaskId::new(1), &one, Order::CriticalFirst));
    let decide =
        |scheduler: &mut Scheduler| Vec::from_iter(std::iter::from_fn(|| scheduler.decide(None)));

    scheduler.begin(slot, Nanos(9));
    let first = decide(&mut scheduler)[0];
    let _ = scheduler.finish(first.job, Some(first.core), false);
    assert_eq!(decide(&mut scheduler)[0].job.node, c);
    scheduler.begin(urgent, Nanos(1));
    let preemption = decide(&mut scheduler)[0];
    assert_eq!(preemption.victim, Some(JobId { slot, node: c }));

    let _ = scheduler.finish(JobId { slot, node: c }, None, false);
    assert_eq!(decide(&mut scheduler), []);
    let _ = scheduler.finish(preemption.job, Some(preemption.core), false);
    assert_eq!(decide(&mut scheduler)[0].job.node, join);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(1808),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Any started job may end at any step, so every pattern of early completion is covered.
    #[test]
    fn the_m_highest_ranked_ready_jobs_are_always_the_ones_running(
        cores in prop_oneof![1..=4usize, 1..=64usize],
        order in proptest::sample::select(Order::ALL),
        tasks in vec(task(), 1..12),
        instants in vec(vec((0..20u8, any::<usize>(), 0..6u64), 1..4), 1..150),
    ) {
        let mut scheduler = Scheduler::new(0..cores, tasks.len());
        let mut naive = Vec::new();
        for (id, task) in tasks.into_iter().enumerate() {
            scheduler.insert(Slot::new(id), DagJob::new(TaskId::new(id), &task, order));
            naive.push(Naive { task, deadline: 0, demoted: false, stages: Vec::new() });
        }
        let mut on_core: Vec<Option<JobId>> = vec![None; cores];
        let mut started: Vec<JobId> = Vec::new();

        for events in instants {
            let (is_alone, mut only_displaced_ended) = (events.len() == 1, false);
            for (kind, pick, deadline) in events {
                let id = pick % naive.len();
                let task = &mut naive[id];
                if kind < 5 && task.is_complete() {
                    task.stages = vec![Stage::Unstarted; task.task.dag().nodes().len()];
                    (task.deadline, task.demoted) = (deadline, false);
                    scheduler.begin(Slot::new(id), Nanos(deadline));
                } else if kind == 5 && !task.is_complete() {
                    (task.deadline, task.demoted) = (deadline, true);
                    scheduler.demote(Slot::new(id), Nanos(deadline));
                } else if !started.is_empty() {
                    let job = started.swap_remove(pick % started.len());
                    let core = on_core.iter().position(|&running| running == Some(job));
                    core.inspect(|&core| on_core[core] = None);
                    let progress = scheduler.finish(job, core.map(CoreId::new), kind == 6);
                    let task = &mut naive[job.slot.index()];
                    task.end(job.node, kind == 6, core.is_none());
                    only_displaced_ended = is_alone && core.is_none();
                    prop_assert_eq!(progress == Progress::Complete, task.is_complete());
                }
            }

            let pending = naive.iter().enumerate().filter(|(_, task)| !task.is_complete());
            let mut best: Vec<_> = pending.flat_map(|(id, task)| task.ready(id, order)).collect();
            best.sort_unstable();
            let mut best: Vec<_> = best.iter().take(cores).map(|rank| (rank.2, rank.5)).collect();
            best.sort_unstable();

            while let Some(Decision { core, job, resumes, victim }) = scheduler.decide(None) {
                prop_assert!(best.contains(&(job.slot.index(), job.node)), "a needless start");
                prop_assert!(!only_displaced_ended, "a switch that admission does not charge");
                prop_assert_eq!(on_core[core.index()].replace(job), victim);
                prop_assert_eq!(resumes, started.contains(&job));
                if !resumes {
                    started.push(job);
                    naive[job.slot.index()].stages[job.node.index()] = Stage::Started;
                }
            }
            let mut running: Vec<_> = on_core.iter().flatten().map(|j| (j.slot.index(), j.node)).collect();
            running.sort_unstable();
            prop_assert_eq!(running, best);

            // The executor creates its standby threads by this bound.
            for (id, task) in naive.iter().enumerate() {
                let count = started.iter().filter(|job| job.slot.index() == id).count();
                prop_assert!(count <= task.task.dag().width_bound().min(cores + 1));
            }
        }
    }
}
