//! What a script is played on, and what the judges see of it.

use std::ops::ControlFlow;
use std::time::Duration;

use dagrt::analysis::Overheads;
use dagrt::model::{NodeId, Placement, Task};
use dagrt::simulator::Simulator;
use dagrt::trace::{TraceEvent, TraceKind};

use super::behaviour::Script;
use super::lanes::costly;

#[derive(Clone, Debug)]
pub struct Machine {
    pub cores: usize,
    /// Under lanes, one for each task.
    pub placements: Option<Vec<Placement>>,
    /// Only lanes have a machine that pays any. It contains no overrun.
    pub overheads: Overheads,
    pub contains: bool,
}

/// A step of one task's dag-job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sight {
    pub time: Duration,
    pub task: usize,
    /// The dag-job's nominal release.
    pub release: Duration,
    pub what: Seen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Release,
    /// A subtask gets this core.
    Run(usize),
    /// A subtask ends on this core.
    Finish(NodeId, usize),
    Demote,
    Complete,
}

impl Sight {
    pub fn since_release(&self) -> Duration {
        self.time - self.release
    }
}

impl Machine {
    pub fn global(cores: usize) -> Self {
        Self { cores, placements: None, overheads: Overheads::ZERO, contains: false }
    }

    pub fn placement(&self, task: usize) -> Option<&Placement> {
        self.placements.as_ref().map(|placements| &placements[task])
    }

    /// Under lanes, when the step of a subtask closes.
    pub fn close(&self, task: usize, node: NodeId) -> Option<Duration> {
        let steps = self.placement(task)?.steps();
        steps.iter().find(|step| step.nodes().contains(&node)).map(|step| step.close())
    }

    pub fn overshoot(&self, index: usize, task: &Task) -> Duration {
        let simulator = Simulator::new(self.cores);
        match self.placement(index) {
            Some(placement) => simulator.overshoot_in_lanes(task, placement),
            None => simulator.overshoot(task),
        }
    }

    pub fn play(
        &self,
        tasks: &[Task],
        script: &Script,
        mut observer: impl FnMut(Sight) -> ControlFlow<()>,
    ) {
        let mut simulator = Simulator::new(self.cores).contain(self.contains);
        if let Some(placements) = &self.placements {
            if self.overheads != Overheads::ZERO {
                return costly::play(self, tasks, placements, script, &mut observer);
            }
            simulator = simulator.lanes(placements.iter().cloned());
        }
        let mut releases = vec![Duration::ZERO; tasks.len()];
        script.observe(tasks, self, simulator, |event: &TraceEvent| {
            let Some(task) = event.dag_job().map(|(id, _)| id.index()) else {
                return ControlFlow::Continue(());
            };
            let what = match event.kind() {
                TraceKind::Release { nominal, .. } => {
                    releases[task] = nominal;
                    Seen::Release
                }
                TraceKind::Start { core, .. } | TraceKind::Resume { core, .. } => {
                    Seen::Run(core.index())
                }
                TraceKind::Finish { node, core: Some(core), .. } => {
                    Seen::Finish(node, core.index())
                }
                TraceKind::Demote => Seen::Demote,
                TraceKind::Complete { .. } => Seen::Complete,
                _ => return ControlFlow::Continue(()),
            };
            observer(Sight { time: event.time(), task, release: releases[task], what })
        });
    }
}
