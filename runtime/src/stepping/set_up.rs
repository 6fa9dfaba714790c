//! From tasks to a stepper at their start.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::StepperError;
use super::desk::{Counter, Desk, State};
use super::machine::{Machine, Stage, Whole};
use crate::budget::{Handlers, NameKey};
use crate::code::ports::{ConnectError, Connected, Switchboard, legs};
use crate::code::{Bodies, BoundTask};
use crate::linux::clock;
use crate::log::Ring;
use crate::metrics::Ages;
use crate::model::{self, Chain, Route, Task};
use crate::releases::Releases;
use crate::scheduler::Slot;
use crate::simulator::Simulator;
use crate::simulator::queues::Queues;

pub(super) fn machine(
    cores: usize,
    bound: Vec<BoundTask>,
    chains: &[Chain],
) -> Result<Machine, StepperError> {
    let tasks: Vec<Task> = bound.iter().map(|it| it.task().clone()).collect();
    let mut names = HashSet::new();
    if let Some(again) = tasks.iter().find(|task| !names.insert(task.name())) {
        return Err(StepperError::SameName(again.name().into()));
    }
    let routes = model::routes(&tasks, chains)?;
    let (log, start) = (Ring::new(), clock::now());
    let new = Vec::from_iter(bound.iter().map(|it| (it, Vec::new())));
    let connected = Switchboard::new(log.clone()).connect(&new, [].into_iter(), [].into_iter());
    let connected = connected.map_err(|error| match error {
        ConnectError::Wiring(error) => StepperError::Wiring(error),
        ConnectError::NoMemory(why) => StepperError::NoMemory(why),
    })?;
    let chains = lay_chains(chains, &routes, &connected);
    chains.iter().for_each(|(_, ages)| ages.ignore_before(start));

    let desk = Arc::new(Desk(Mutex::new(State { now: start, counters: Vec::new() })));
    let (mut wholes, mut stages, mut handlers) = (Vec::new(), Vec::new(), Handlers::new(0));
    for (mut bound, own) in bound.into_iter().zip(connected) {
        let first = stages.len();
        for Connected { shell, meters, ports } in own {
            let (slot, task) = (Slot::new(stages.len()), Arc::new(shell.task.clone()));
            let mut releases = Releases::new(&task, shell.releases);
            releases.start(start + task.offset().into());
            let payloads = shell.link.lease(shell.releases.most_unfinished(&task));
            let counter = Counter { releases, is_busy: false, payloads, meters: meters.clone() };
            desk.0.lock().counters.push(counter);
            shell.link.point_to(slot, 0);
            shell.link.connect(Arc::<Desk>::downgrade(&desk));
            handlers.set(slot, Some(&task));
            let (whole, name) = (wholes.len(), NameKey::new(task.whole().name()));
            let (descriptor, job) = (shell.descriptor, Default::default());
            stages.push(Stage { task, whole, name, descriptor, meters, ports, job });
        }
        let places = vec![None; bound.bodies.len()];
        let bodies = Bodies::new(std::mem::take(&mut bound.bodies));
        wholes.push(Whole { bound, bodies, places, stages: first..stages.len() });
    }
    let scheduled = Vec::from_iter(stages.iter().map(|stage| Task::clone(&stage.task)));
    let queues = Queues::new(&Simulator::new(cores), &scheduled);
    let (running, displaced, failures, lines) = Default::default();
    let now = start;
    let mut machine = Machine {
        start,
        now,
        wholes,
        stages,
        chains,
        desk,
        queues,
        handlers,
        running,
        displaced,
        log,
        failures,
        lines,
    };
    machine.set_time(start);
    Ok(machine)
}

fn lay_chains(
    chains: &[Chain],
    routes: &[Route],
    tasks: &[Vec<Connected>],
) -> Vec<(String, Arc<Ages>)> {
    let ages = Vec::from_iter(
        chains.iter().map(|it| (it.name().to_owned(), Arc::new(Ages::new(it.deadline())))),
    );
    for (index, stages) in tasks.iter().enumerate() {
        let stages = Vec::from_iter(stages.iter().map(|stage| stage.ports.clone()));
        let own = chains.iter().zip(routes).zip(&ages).filter_map(|((chain, route), (_, ages))| {
            let at = route.tasks.iter().position(|&task| task == index)?;
            Some(legs::Way::new(chain, &route.links, at, ages))
        });
        legs::lay(&stages, own);
    }
    ages
}
