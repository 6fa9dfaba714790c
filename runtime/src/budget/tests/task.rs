use super::micros;
use crate::budget::*;
use crate::model::{CoreId, Dag, Nanos, Node, NodeId, OnOverrun, Task};
use crate::scheduler::{Batch, Kinship};
use crate::units::{ms, us};

const NOTHING: Ruling = Ruling { reports: false, demotes: false, contains: false };
const REPORT: Ruling = Ruling { reports: true, ..NOTHING };
const DEMOTE: Ruling = Ruling { demotes: true, ..REPORT };
const CONTAIN: Ruling = Ruling { reports: false, demotes: true, contains: true };

/// A task alone on one core.
struct Driver {
    task: Task,
    budget: TaskBudget,
    shares: Shares,
    now: Nanos,
}

impl Driver {
    /// Each subtask's WCET and predecessors.
    fn new(nodes: &[(u64, &[usize])], on_overrun: OnOverrun) -> Self {
        let mut dag = Dag::builder();
        for (index, &(wcet, after)) in nodes.iter().enumerate() {
            let id = dag.node(Node::new(format!("n{index}"), us(wcet)));
            after.iter().for_each(|&before| _ = dag.edge(NodeId::new(before), id));
        }
        let task = Task::new("t", dag.build().unwrap(), ms(100)).unwrap();
        let budget = TaskBudget::new(&task.clone().with_on_overrun(on_overrun));
        Self { task, budget, shares: Shares::new(0..1, Throttle::DEFAULT), now: Nanos::ZERO }
    }

    fn single(wcet: u64) -> Self {
        Self::new(&[(wcet, &[])], OnOverrun::Contain)
    }

    fn begin(&mut self, deadline: u64) -> bool {
        self.budget.begin(self.now + micros(deadline), false)
    }

    /// The budget that a subtask would start with.
    fn granted(&mut self, node: usize) -> u64 {
        let at = self.budget.start(NodeId::new(node), CoreId::new(0), self.now, &mut self.shares);
        (at - self.now - self.budget.lag()).0 / 1000
    }

    /// Runs a subtask that computes for `work`. Returns when it was reported or contained.
    fn run(&mut self, node: usize, work: u64) -> Vec<(u64, Ruling)> {
        let (node, core, start) = (NodeId::new(node), CoreId::new(0), self.now);
        let mut subtask = SubtaskBudget::new(start, Nanos::ZERO, ALLOWANCE);
        let mut now = self.budget.start(node, core, start, &mut self.shares);
        let mut rulings = Vec::new();
        self.now += micros(work);
        while now < self.now {
            let (cpu, sleep) = (now - start, SleepState::Awake);
            let started = Some((&mut subtask, Reading { now, cpu, sleep, has_own_cpu: true }));
            let finding = self.budget.check(node, started, core, now, &mut self.shares);
            rulings.push((cpu.0 / 1000, finding.ruling));
            now = finding.next_at;
        }
        rulings.push((work, self.budget.settle(node, &subtask, micros(work), self.now)));
        rulings.retain(|&(_, ruling)| ruling.reports || ruling.contains);
        rulings
    }

    /// Ends a subtask that no check has seen.
    fn settle(&mut self, node: usize, used: u64, held: u64) -> Ruling {
        self.granted(node);
        let subtask = SubtaskBudget::new(self.now, Nanos::ZERO, ALLOWANCE);
        self.now += micros(held);
        self.budget.settle(NodeId::new(node), &subtask, micros(used), self.now)
    }

    /// Whether each dag-job begins demoted, if its one subtask takes these times.
    fn began_demoted(mut self, uses: &[u64]) -> Vec<bool> {
        let dag_job = |&used| {
            let began_demoted = self.begin(100_000);
            self.run(0, used);
            self.budget.end();
            began_demoted
        };
        uses.iter().map(dag_job).collect()
    }
}

#[test]
fn the_lag_is_a_quarter_of_the_volume_within_limits() {
    let lags = [100, 2000, 50_000].map(|volume| Driver::single(volume).budget.lag().0 / 1000);
    assert_eq!(lags, [200, 500, 1000]);
}

#[test]
fn an_overrun_is_demoted_at_once_and_contained_only_at_its_deadline() {
    let mut task = Driver::single(1000);
    assert!(!task.begin(35_000));
    assert_eq!(task.run(0, 40_000), [(1350, DEMOTE), (35_000, CONTAIN)]);
    task.budget.end();
    assert!(!task.begin(35_000) && !task.budget.is_contained(), "the next starts afresh");
    assert_eq!(task.run(0, 34_000), [(1350, DEMOTE)]);
}

#[test]
fn an_overrun_with_a_distant_deadline_is_contained_before_the_kernel_would_throttle() {
    let mut task = Driver::single(1000);
    task.begin(60_000_000);
    let rulings = task.run(0, 1_000_000);
    assert!(matches!(rulings[1], (750_000..900_000, CONTAIN)), "{rulings:?}");
}

#[test]
fn a_runaway_leaves_room_for_the_small_overrun_of_another_task() {
    let mut runaway = Driver::single(1000);
    runaway.begin(60_000_000);
    runaway.run(0, 900_000);
    let mut other = Driver { budget: Driver::single(4000).budget, ..runaway };
    other.begin(20_000);
    assert_eq!(other.run(0, 8000), [(5100, DEMOTE)]);
}

#[test]
fn a_backlog_is_contained_once_its_core_has_no_room_and_is_real_time_again_later() {
    let mut task = Driver::single(10_000);
    let is_contained = |_| {
        assert!(task.budget.begin(Nanos::ZERO, true));
        assert!(task.run(0, 9000).iter().all(|&(_, ruling)| ruling == CONTAIN));
        task.budget.end();
        task.budget.is_contained()
    };
    let contained: Vec<bool> = (0..200).map(is_contained).collect();
    assert!(!contained[..80].contains(&true) && contained[80..100].contains(&true));
    assert!(contained[120..].contains(&false));
}

#[test]
fn an_overrun_is_still_found_in_a_backlog_that_was_contained_before_it() {
    let mut task = Driver::single(1000);
    task.shares.expect(Workload::of(&task.task, micros(100_000)));
    assert!(task.budget.begin(Nanos::ZERO, true));
    assert_eq!(task.run(0, 50_000), [(0, CONTAIN), (20_000, DEMOTE)]);
}

#[test]
fn a_small_overrun_outranks_a_large_one_and_that_a_contained_one() {
    let mut task = Driver::single(1000);
    task.begin(5000);
    task.run(0, 2000);
    let [in_time, late] = [2000, 4000].map(|now| task.budget.demoted_rank(micros(now)));
    task.begin(1200);
    task.run(0, 2000);
    assert!(in_time == micros(5000) && in_time < late);
    assert!(late < task.budget.demoted_rank(Nanos::ZERO));
}

#[test]
fn an_observed_task_is_reported_and_never_demoted() {
    let mut task = Driver::new(&[(1000, &[])], OnOverrun::Observe);
    for _ in 0..3 {
        assert!(!task.budget.begin(Nanos::ZERO, true));
        assert_eq!(task.run(0, 2_000_000), [(1350, REPORT)]);
        task.budget.end();
    }
}

#[test]
fn small_excesses_add_up_to_demotion_and_one_large_one_does_not() {
    let mut task = Driver::new(&[(250, &[] as &[usize]); 4], OnOverrun::Contain);
    task.begin(100_000);
    let rulings = [(0, 260), (1, 350), (2, 350), (3, 350)].map(|(n, us)| task.settle(n, us, us));
    assert_eq!(rulings, [NOTHING, NOTHING, NOTHING, DEMOTE]);

    let mut task = Driver::single(1000);
    task.begin(100_000);
    assert_eq!(task.settle(0, 50_000, 50_000), REPORT);
}

#[test]
fn a_debt_beyond_the_lag_demotes_until_it_is_repaid_and_unused_budget_repays_it_too() {
    let began_demoted = |uses: &[u64]| Driver::single(1000).began_demoted(uses);
    assert_eq!(began_demoted(&[1200; 4]), [false, false, true, false]);
    assert_eq!(began_demoted(&[1200, 800, 1200, 1000]), [false; 4]);
    assert_eq!(began_demoted(&[9000; 4]), [false, false, true, false]);
}

#[test]
fn what_a_chain_leaves_unused_keeps_a_later_overrun_at_full_rank_and_in_no_debt() {
    let nodes: [(u64, &[usize]); 3] = [(2000, &[]), (3000, &[0]), (2000, &[1])];
    let mut task = Driver::new(&nodes, OnOverrun::Contain);
    for _ in 0..5 {
        assert!(!task.begin(20_000));
        assert_eq!([task.run(0, 500), task.run(1, 500)], [[], []]);
        assert_eq!(task.granted(2), 6000);
        assert_eq!(task.run(2, 6000), [(6000, REPORT)], "it is still counted");
        task.budget.end();
    }
}

#[test]
fn a_fork_divides_what_it_leaves_and_a_join_gets_the_least_share() {
    let nodes: [(u64, &[usize]); 4] = [(1000, &[]), (1000, &[0]), (1000, &[0]), (1000, &[1, 2])];
    let mut task = Driver::new(&nodes, OnOverrun::Contain);
    task.begin(100_000);
    task.run(0, 400);
    assert_eq!([task.granted(1), task.granted(2)], [1300, 1300]);
    task.run(1, 100);
    task.run(2, 1100);
    assert_eq!(task.granted(3), 1200);
    task.budget.end();
    task.begin(100_000);
    assert_eq!(task.granted(0), 1000, "nothing passes to the next dag-job");
}

#[test]
fn time_spent_asleep_on_a_core_is_not_passed_on() {
    let mut task = Driver::new(&[(1000, &[]), (1000, &[0])], OnOverrun::Contain);
    task.begin(100_000);
    assert_eq!(task.settle(0, 10, 900), NOTHING);
    assert_eq!(task.granted(1), 1100);
}

#[test]
fn a_batch_passes_on_and_repays_what_its_subtasks_would_one_by_one() {
    let chain: &[(u64, &[usize])] = &[(100, &[]), (100, &[0]), (100, &[1]), (100, &[2])];
    let twins: &[(u64, &[usize])] = &[(100, &[]), (100, &[]), (100, &[]), (100, &[0, 1, 2])];
    for (nodes, kinship, last_budget) in
        [(chain, Kinship::Chain, 340), (twins, Kinship::Twins, 170)]
    {
        let [mut single, mut batched] = [(); 2].map(|()| Driver::new(nodes, OnOverrun::Contain));
        for task in [&mut single, &mut batched] {
            task.begin(100_000);
            _ = task.settle(0, 300, 300);
            task.budget.end();
            task.begin(100_000);
        }
        [10, 30]
            .into_iter()
            .enumerate()
            .for_each(|(node, took)| _ = single.settle(node, took, took));
        batched.granted(0);
        let begun = Begun { count: 2, after: micros(40), longest: micros(30) };
        batched.budget.settle_batch(
            NodeId::new(0),
            Batch { kinship, from: NodeId::new(1), count: 2 },
            begun,
        );
        for task in [&mut single, &mut batched] {
            _ = task.settle(2, 20, 20);
            assert_eq!(task.granted(3), last_budget);
            // Unless the debt has been repaid, this makes the next dag-job begin demoted.
            _ = task.settle(3, last_budget + 190, last_budget + 190);
            task.budget.end();
        }
        assert_eq!(batched.begin(100_000), single.begin(100_000));
    }
}
