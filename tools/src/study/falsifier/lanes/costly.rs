//! Lanes on a machine that really pays the overheads. It shares no code with the scheduler or the
//! analysis.
//!
//! - A release is noticed up to the jitter late, and interrupts its home for a dispatch. It reaches
//!   other cores after that. A dag-job that ends away from home interrupts the home once more.
//! - A subtask costs a dispatch, even if it continues another, and on a thread of its own a
//!   preemption more.
//! - Displacing a subtask costs a preemption, which either of the two pays.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::model::{NodeId, Placement, Task};
use fastrand::Rng;

use crate::output::ns;
use crate::study::falsifier::behaviour::Script;
use crate::study::falsifier::machine::{Machine, Seen, Sight};

struct Subtask {
    node: NodeId,
    close: u64,
    start: u64,
}

struct Lane {
    task: usize,
    /// Last first, and how many of them the dag-job has yet to end.
    subtasks: Vec<Subtask>,
    to_go: usize,
    /// When the release reaches it.
    from: u64,
}

#[derive(Default)]
struct Core {
    lanes: Vec<Lane>,
    running: Option<usize>,
    /// Of interruptions, which come before all else.
    owed: u64,
}

#[derive(Default)]
struct DagJob {
    number: usize,
    release: u64,
    /// When the task's next release is noticed. `None` while this one is pending.
    noticed_at: Option<u64>,
    /// For each subtask that has not ended: the time that it still needs.
    left: Vec<Option<u64>>,
}

struct Run<'a> {
    machine: &'a Machine,
    tasks: &'a [Task],
    placements: &'a [Placement],
    script: &'a Script,
    observer: &'a mut dyn FnMut(Sight) -> ControlFlow<()>,
    cores: Vec<Core>,
    jobs: Vec<DagJob>,
    now: u64,
}

pub fn play(
    machine: &Machine,
    tasks: &[Task],
    placements: &[Placement],
    script: &Script,
    observer: &mut dyn FnMut(Sight) -> ControlFlow<()>,
) {
    let overheads = machine.overheads;
    let mut cores: Vec<Core> = (0..machine.cores).map(|_| Core::default()).collect();
    for (task, placement) in placements.iter().enumerate() {
        for step in placement.steps().iter().rev() {
            let lanes = &mut cores[step.core().index()].lanes;
            if lanes.last().is_none_or(|lane| lane.task != task) {
                lanes.push(Lane { task, subtasks: Vec::new(), to_go: 0, from: 0 });
            }
            let subtask = |&node: &NodeId| {
                let switches = u32::from(tasks[task].dag().node(node).same_thread());
                let start = ns(overheads.dispatch() + overheads.preemption() * switches);
                Subtask { node, close: ns(step.close()), start }
            };
            let last = lanes.len() - 1;
            lanes[last].subtasks.extend(step.nodes().iter().rev().map(subtask));
        }
    }
    let jobs = tasks.iter().map(|_| DagJob::default()).collect();
    let mut run = Run { machine, tasks, placements, script, observer, cores, jobs, now: 0 };
    (0..tasks.len()).for_each(|task| run.await_release(task));
    while run.step().is_continue() {}
}

impl Run<'_> {
    fn step(&mut self) -> ControlFlow<()> {
        for task in 0..self.jobs.len() {
            if self.jobs[task].noticed_at.is_some_and(|at| at <= self.now) {
                self.begin(task)?;
            }
        }
        (0..self.cores.len()).try_for_each(|core| self.choose(core))?;

        let releases = self.jobs.iter().filter_map(|job| job.noticed_at);
        let lanes = self.cores.iter().flat_map(|core| &core.lanes);
        let arrivals = lanes.map(|lane| lane.from).filter(|&from| from > self.now);
        let end = |core: &Core| {
            let lane = &core.lanes[core.running?];
            Some(self.now + core.owed + self.jobs[lane.task].left[lane.next()?.node.index()]?)
        };
        let ends = self.cores.iter().filter_map(end);
        let Some(next) = releases.chain(arrivals).chain(ends).min() else {
            return ControlFlow::Break(());
        };
        let passed = next - std::mem::replace(&mut self.now, next);
        let has_ended: Vec<bool> =
            (0..self.cores.len()).map(|core| self.work(core, passed)).collect();
        (0..self.cores.len()).filter(|&core| has_ended[core]).try_for_each(|core| self.finish(core))
    }

    /// The choices of a dag-job that the script leaves open. A task makes them always one way,
    /// always the other, or at random.
    fn coin(&self, task: usize, which: u64) -> bool {
        let seed = self.script.early[task].1 ^ which << 60;
        match Rng::with_seed(seed).u8(..3) {
            0 => Rng::with_seed(seed ^ (self.jobs[task].number as u64 + 1)).bool(),
            habit => habit == 1,
        }
    }

    fn await_release(&mut self, task: usize) {
        let late = if self.coin(task, 0) {
            self.machine.overheads.release_jitter()
        } else {
            Duration::ZERO
        };
        let job = &mut self.jobs[task];
        job.noticed_at = self.script.releases[task].get(job.number).map(|&at| ns(at + late));
    }

    fn begin(&mut self, task: usize) -> ControlFlow<()> {
        let (home, dispatch) =
            (self.placements[task].home(), ns(self.machine.overheads.dispatch()));
        let job = &mut self.jobs[task];
        let (dag, number) = (self.tasks[task].dag(), job.number as u64);
        let times = self.script.execution_times(task, number, dag, Some(&self.placements[task]));
        (job.release, job.noticed_at) = (ns(self.script.releases[task][job.number]), None);
        job.left = times.into_iter().map(|time| Some(ns(time))).collect();
        for (index, core) in self.cores.iter_mut().enumerate() {
            for lane in core.lanes.iter_mut().filter(|lane| lane.task == task) {
                let waits = |it: &Subtask| !dag.predecessors(it.node).is_empty();
                lane.to_go = lane.subtasks.len();
                let is_sent = index != home.index() && !lane.next().is_some_and(waits);
                lane.from = self.now + if is_sent { dispatch } else { 0 };
                for Subtask { node, start, .. } in &lane.subtasks {
                    job.left[node.index()] = job.left[node.index()].map(|left| left + start);
                }
            }
        }
        self.cores[home.index()].owed += dispatch;
        self.tell(task, Seen::Release)
    }

    fn choose(&mut self, index: usize) -> ControlFlow<()> {
        let core = &self.cores[index];
        let rank = |(at, lane): (usize, &Lane)| {
            let (job, next) = (&self.jobs[lane.task], lane.next()?);
            let mut awaited = self.tasks[lane.task].dag().predecessors(next.node).iter();
            let is_ready =
                lane.from <= self.now && awaited.all(|it| job.left[it.index()].is_none());
            is_ready.then_some((job.release + next.close, at))
        };
        let best = core.lanes.iter().enumerate().filter_map(rank).min().map(|(_, at)| at);
        let Some(chosen) = best.filter(|_| best != core.running) else {
            return ControlFlow::Continue(());
        };
        let task = core.lanes[chosen].task;
        if let Some(victim) = core.running {
            let (payer, cost) = (
                if self.coin(task, 1) { victim } else { chosen },
                self.machine.overheads.preemption(),
            );
            self.left(index, payer).into_iter().for_each(|left| *left += ns(cost));
        }
        self.cores[index].running = Some(chosen);
        self.tell(task, Seen::Run(index))
    }

    fn left(&mut self, core: usize, lane: usize) -> Option<&mut u64> {
        let lane = &self.cores[core].lanes[lane];
        self.jobs[lane.task].left[lane.next()?.node.index()].as_mut()
    }

    /// Returns whether the core's subtask has ended.
    fn work(&mut self, index: usize, time: u64) -> bool {
        let core = &mut self.cores[index];
        let paid = core.owed.min(time);
        core.owed -= paid;
        let (is_free, running) = (core.owed == 0, core.running);
        running.and_then(|lane| self.left(index, lane)).is_some_and(|left| {
            *left -= time - paid;
            *left == 0 && is_free
        })
    }

    fn finish(&mut self, index: usize) -> ControlFlow<()> {
        let core = &mut self.cores[index];
        let lane = &mut core.lanes[core.running.take().expect("only a busy core finishes")];
        lane.to_go -= 1;
        let (task, node) = (lane.task, lane.subtasks[lane.to_go].node);
        self.jobs[task].left[node.index()] = None;
        self.tell(task, Seen::Finish(node, index))?;
        if self.jobs[task].left.iter().all(Option::is_none) {
            let home = self.placements[task].home().index();
            if index != home {
                self.cores[home].owed += ns(self.machine.overheads.dispatch());
            }
            self.tell(task, Seen::Complete)?;
            self.jobs[task].number += 1;
            self.await_release(task);
        }
        ControlFlow::Continue(())
    }

    fn tell(&mut self, task: usize, what: Seen) -> ControlFlow<()> {
        let [time, release] = [self.now, self.jobs[task].release].map(Duration::from_nanos);
        (self.observer)(Sight { time, task, release, what })
    }
}

impl Lane {
    fn next(&self) -> Option<&Subtask> {
        self.subtasks.get(self.to_go.checked_sub(1)?)
    }
}
