//! A task with a placement that the falsifier has drawn itself, and no WCETs yet.
//!
//! Admission's search splits a task only where it has to. These are split at will, and their windows
//! lie on a grid, so that those of several tasks can fill a busy window exactly.

use std::sync::Arc;
use std::time::Duration;

use dagrt::analysis::Overheads;
use dagrt::model::{Dag, NodeId, Placement, Task};
use dagrt::units::ms;
use fastrand::Rng;

use crate::study::generator::uniform;
use crate::study::shapes::UnbuiltDag;

pub const GRID: Duration = ms(1);

#[derive(Clone, Debug)]
pub struct Sketch {
    /// Its WCETs only say how a step's time is divided.
    dag: Arc<Dag>,
    pub home: usize,
    steps: Vec<Stroke>,
    /// Like the windows, in units of the grid.
    deadline: u32,
    period: u32,
    /// The rate of its lane on each core.
    pub rates: Vec<f64>,
    /// In a change, admission is told of the placement.
    pub is_proposed: bool,
}

#[derive(Clone, Debug)]
struct Stroke {
    core: usize,
    nodes: Vec<NodeId>,
    open: u32,
    close: u32,
}

impl Sketch {
    pub fn random(rng: &mut Rng, cores: usize) -> Self {
        Self::random_on(rng, cores, &Vec::from_iter(0..cores))
    }

    /// With its steps on some of the cores in `choice`.
    pub fn random_on(rng: &mut Rng, cores: usize, choice: &[usize]) -> Self {
        let (count, chance) = (rng.usize(1..=8), rng.f64());
        let unbuilt = match rng.u32(..4) {
            0 => UnbuiltDag::fork_join(rng, 1000, count),
            1 => UnbuiltDag::layered(rng, 1000, count, chance),
            _ => UnbuiltDag::erdos_renyi(rng, 1000, count, chance),
        };
        let dag = unbuilt.build().expect("a few short subtasks are within the limits");
        let own: Vec<usize> =
            (0..rng.usize(1..=4)).map(|_| choice[rng.usize(..choice.len())]).collect();
        let core_of: Vec<usize> = dag.ids().map(|_| own[rng.usize(..own.len())]).collect();
        let mut sketch = Self {
            home: if rng.u32(..4) == 0 {
                rng.usize(..cores)
            } else {
                core_of[dag.nodes().len() - 1]
            },
            steps: cut(rng, &dag, &core_of),
            dag: pinned(rng, &dag, &core_of).into(),
            deadline: 0,
            period: 0,
            is_proposed: true,
            rates: (0..cores).map(|_| uniform(rng, (-3.0, 0.0)).exp2()).collect(),
        };
        sketch.open_windows(rng);
        sketch
    }

    /// Each step opens as soon as it may, and most close as late as that allows.
    fn open_windows(&mut self, rng: &mut Rng) {
        let unit = [1, 1, 2, 4][rng.usize(..4)];
        let (dag, steps) = (&self.dag, &mut self.steps);
        let waits = |later: &Stroke, earlier: &Stroke| {
            let mut awaited = later.nodes.iter().flat_map(|&id| dag.predecessors(id));
            later.core == earlier.core || awaited.any(|id| earlier.nodes.contains(id))
        };
        for index in 0..steps.len() {
            let earlier = steps[..index].iter().filter(|it| waits(&steps[index], it));
            let open = earlier.map(|it| it.close).max().unwrap_or(0);
            (steps[index].open, steps[index].close) = (open, open + unit * rng.u32(1..=3));
        }
        self.deadline = steps.iter().map(|step| step.close).max().unwrap_or(1);
        self.period = self.deadline + if rng.u32(..3) == 0 { rng.u32(..=self.deadline) } else { 0 };
        for index in (0..steps.len()).filter(|_| rng.u32(..4) > 0) {
            let later = steps[index + 1..].iter().filter(|it| waits(it, &steps[index]));
            steps[index].close = later.map(|it| it.open).min().unwrap_or(self.deadline);
        }
    }

    /// One small change, which heeds no condition of the test.
    pub fn change(&mut self, rng: &mut Rng) {
        let (index, by) = (rng.usize(..self.steps.len()), rng.u32(1..=3));
        let step = &mut self.steps[index];
        match rng.u32(..10) {
            0 | 1 => step.open = step.open.saturating_sub(by),
            2 => step.open += by,
            3 | 4 => step.close += by,
            5 => step.close = step.close.saturating_sub(by),
            6 => self.period = self.deadline + rng.u32(..by),
            7 => self.join(index),
            _ => self.rates[step.core] *= uniform(rng, (-2.0, 2.0)).exp2(),
        }
    }

    /// Makes one step of this and the one before it on its core.
    fn join(&mut self, index: usize) {
        let core = self.steps[index].core;
        if let Some(before) = self.steps[..index].iter().rposition(|step| step.core == core) {
            let earlier = self.steps.remove(before);
            self.steps[index - 1].nodes.splice(..0, earlier.nodes);
        }
    }

    pub fn scale(&mut self, factor: f64) {
        self.rates.iter_mut().for_each(|rate| *rate *= factor);
    }

    /// Those with a step.
    pub fn cores(&self) -> Vec<usize> {
        (0..self.rates.len()).filter(|&core| self.has_lane(core)).collect()
    }

    pub fn has_lane(&self, core: usize) -> bool {
        self.steps.iter().any(|step| step.core == core)
    }

    /// The task, with the WCETs at which each step costs about its lane's rate. `allows` is what the
    /// test that is under attack charges.
    pub fn task(&self, name: usize, allows: Overheads) -> Option<(Task, Placement)> {
        let sent = allows.dispatch() * 6;
        let (mut wcets, mut steps) = (vec![Duration::ZERO; self.dag.nodes().len()], Vec::new());
        for (index, Stroke { core, nodes, open, close }) in self.steps.iter().enumerate() {
            let awaited = self.dag.predecessors(nodes[0]);
            let is_first = self.steps[..index].iter().all(|step| step.core != *core);
            let is_sent = is_first && awaited.is_empty() && *core != self.home;
            let earliest = allows.release_jitter() + sent * u32::from(is_sent);
            let window = (GRID * *open).max(earliest)..GRID * *close;

            let is_away = |it: &&Stroke| it.core != *core;
            let mut away = self.steps.iter().filter(is_away).flat_map(|step| &step.nodes);
            let displaces = is_first || away.any(|id| awaited.contains(id));
            let spent =
                allows.dispatch() * nodes.len() as u32 + allows.preemption() * u32::from(displaces);
            let time = window.end.saturating_sub(window.start).mul_f64(self.rates[*core]);
            let weight = |id: NodeId| self.dag.node(id).wcet();
            let all: Duration = nodes.iter().copied().map(weight).sum();
            for &id in nodes {
                let part = weight(id).div_duration_f64(all.max(Duration::from_nanos(1)));
                wcets[id.index()] = time.saturating_sub(spent).mul_f64(part);
            }
            steps.push((*core, nodes.clone(), window));
        }
        let dag = self.dag.map_nodes(|id, node| node.clone().with_wcet(wcets[id.index()])).ok()?;
        let task = Task::new(format!("t{name}"), dag, GRID * self.period).ok()?;
        let placement = Placement::untested(self.home, steps);
        Some((task.with_deadline(GRID * self.deadline).ok()?, placement))
    }
}

/// Steps without windows. Now and then one ends where it need not.
fn cut(rng: &mut Rng, dag: &Dag, core_of: &[usize]) -> Vec<Stroke> {
    let mut steps: Vec<Stroke> = Vec::new();
    for id in dag.ids() {
        let core = core_of[id.index()];
        let has_away = |ids: &[NodeId]| ids.iter().any(|it| core_of[it.index()] != core);
        let last = steps.iter_mut().rfind(|step| step.core == core).filter(|step| {
            !has_away(dag.predecessors(id))
                && !step.nodes.iter().any(|&it| has_away(dag.successors(it)))
                && rng.u32(..5) > 0
        });
        match last {
            Some(step) => step.nodes.push(id),
            None => steps.push(Stroke { core, nodes: vec![id], open: 0, close: 0 }),
        }
    }
    steps
}

/// In one DAG of four, some subtasks are pinned to their cores, and some of one core share a thread.
fn pinned(rng: &mut Rng, dag: &Dag, core_of: &[usize]) -> Dag {
    let has_pins = rng.u32(..4) == 0;
    let pinned = dag.map_nodes(|id, node| match (core_of[id.index()], rng.u32(..4)) {
        (core, 0 | 1) if has_pins => node.clone().with_core(core),
        (core, 2) if has_pins => node.clone().with_same_thread(core == core_of[0]),
        _ => node.clone(),
    });
    pinned.expect("pins change no limit")
}
