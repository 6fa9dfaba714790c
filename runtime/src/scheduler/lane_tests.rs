//! One scheduler for each core against the rule of lanes written out naively. Signals arrive late
//! and in any order, and a core looks at another's progress only when one tells it to.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::tests::task;
use super::*;
use crate::model::{Placement, Step, Task, TaskId};

const CORES: usize = 3;
const DEADLINE: Nanos = Nanos::micros(1_000_000);

/// Each subtask goes to a core that `picks` names, and joins the last step if that is allowed.
fn place(task: &Task, picks: &[usize]) -> Placement {
    let (dag, mut steps) = (task.dag(), Vec::<Step>::new());
    let core_of = |node: NodeId| CoreId::new(picks[node.index() % picks.len()] % CORES);
    for &node in dag.topological_order() {
        let (core, at) = (core_of(node), Nanos(steps.len() as u64));
        let is_local = dag.predecessors(node).iter().all(|&earlier| core_of(earlier) == core);
        match steps.last_mut().filter(|step| step.core == core && is_local) {
            Some(step) => step.nodes.push(node),
            None => steps.push(Step { core, nodes: vec![node], open: at, close: at + Nanos(1) }),
        }
    }
    Placement { home: CoreId::new(picks[0] / CORES % CORES), steps: steps.into() }
}

struct Naive {
    task: Task,
    placement: Placement,
    release: Option<Nanos>,
    /// For each subtask that has ended or been skipped: whether its successors are skipped.
    ended: Vec<Option<bool>>,
}

impl Naive {
    /// The first subtask of the lane that has not ended, if all that it waits for have.
    fn ready(&self, core: CoreId) -> Option<(Nanos, NodeId)> {
        let nodes =
            self.placement.lane(core).flat_map(|it| it.nodes.iter().map(|&n| (it.close, n)));
        let (close, node) =
            nodes.into_iter().find(|(_, node)| self.ended[node.index()].is_none())?;
        let earlier = self.task.dag().predecessors(node);
        earlier
            .iter()
            .all(|it| self.ended[it.index()].is_some())
            .then_some((self.release? + close, node))
    }

    fn skip_dependants(&mut self) {
        let is_doomed = |naive: &Self, node| {
            naive
                .task
                .dag()
                .predecessors(node)
                .iter()
                .any(|it| naive.ended[it.index()] == Some(true))
        };
        while let Some((_, node)) = (0..CORES)
            .filter_map(|core| self.ready(CoreId::new(core)))
            .find(|&(_, node)| is_doomed(self, node))
        {
            self.ended[node.index()] = Some(true);
        }
    }
}

struct Machine {
    schedulers: Vec<Scheduler>,
    naive: Vec<Naive>,
    /// Which lanes have a dag-job in progress.
    busy: Vec<[bool; CORES]>,
    in_flight: Vec<(Slot, CoreId)>,
}

impl Machine {
    fn after(&mut self, slot: Slot, core: CoreId, progress: Progress) {
        while let Some((signal, _)) = self.schedulers[core.index()].take_signal(slot) {
            self.in_flight.push((slot, signal.core));
        }
        let naive = &mut self.naive[slot.index()];
        self.busy[slot.index()][core.index()] = progress == Progress::Continues;
        if progress == Progress::Complete && core == naive.placement.home {
            assert!(naive.ended.iter().all(Option::is_some), "it is complete too soon");
            naive.release = None;
        }
    }

    fn deliver(&mut self, slot: Slot, core: CoreId) {
        let scheduler = &mut self.schedulers[core.index()];
        let unbegun = scheduler.unbegun(slot).inspect(|&deadline| scheduler.begin(slot, deadline));
        if unbegun.is_some() || self.busy[slot.index()][core.index()] {
            let progress = scheduler.catch_up(slot);
            self.after(slot, core, progress);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(1808),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn each_core_runs_its_ready_subtask_with_the_earliest_close(
        tasks in vec((task(), vec(0..99usize, 1..9)), 1..5),
        instants in vec(vec((0..20u8, any::<usize>(), 0..30u64), 1..4), 1..200),
    ) {
        let schedulers = (0..CORES).map(|core| Scheduler::new(core..core + 1, tasks.len())).collect();
        let busy = vec![[false; CORES]; tasks.len()];
        let mut it = Machine { schedulers, naive: Vec::new(), busy, in_flight: Vec::new() };
        for (id, (task, picks)) in tasks.into_iter().enumerate() {
            let placement = place(&task, &picks);
            for lane in Lane::all(&task, &placement) {
                let scheduler = &mut it.schedulers[lane.core().index()];
                scheduler.insert(Slot::new(id), DagJob::of_lane(TaskId::new(id), &task, lane));
            }
            let ended = vec![Some(false); task.dag().nodes().len()];
            it.naive.push(Naive { task, placement, release: None, ended });
        }
        let mut started: Vec<(JobId, CoreId)> = Vec::new();

        for events in instants {
            for (kind, pick, release) in events {
                let slot = Slot::new(pick % it.naive.len());
                let naive = &mut it.naive[slot.index()];
                if kind < 4 && naive.release.is_none() {
                    naive.release = Some(Nanos(release));
                    naive.ended.fill(None);
                    let home = naive.placement.home;
                    it.schedulers[home.index()].begin(slot, Nanos(release) + DEADLINE);
                    it.after(slot, home, Progress::Continues);
                } else if kind < 7 && !it.in_flight.is_empty() {
                    let (slot, core) = it.in_flight.swap_remove(pick % it.in_flight.len());
                    it.deliver(slot, core);
                } else if !started.is_empty() {
                    let (job, core) = started.swap_remove(pick % started.len());
                    let naive = &mut it.naive[job.slot.index()];
                    naive.ended[job.node.index()] = Some(kind == 7);
                    naive.skip_dependants();
                    let scheduler = &mut it.schedulers[core.index()];
                    let held = Some(core).filter(|&core| scheduler.running(core) == Some(job));
                    let progress = scheduler.finish(job, held, kind == 7);
                    it.after(job.slot, core, progress);
                }
            }
            while let Some((slot, core)) = it.in_flight.pop() {
                it.deliver(slot, core);
            }

            for (core, scheduler) in (0..CORES).map(CoreId::new).zip(&mut it.schedulers) {
                while let Some(Decision { job, resumes, .. }) = scheduler.decide(None) {
                    prop_assert_eq!(resumes, started.contains(&(job, core)));
                    started.extend((!resumes).then_some((job, core)));
                }
                let ready = it.naive.iter().enumerate().filter_map(|(id, naive)| {
                    naive.ready(core).map(|(close, node)| (close, id, node))
                });
                let best = ready.min().map(|(_, id, node)| JobId { slot: Slot::new(id), node });
                prop_assert_eq!(scheduler.running(core), best);
            }
            for naive in &it.naive {
                prop_assert_eq!(naive.release.is_none(), naive.ended.iter().all(Option::is_some));
            }
        }
    }
}
