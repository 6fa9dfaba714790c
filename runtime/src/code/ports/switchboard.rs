//! Giving new tasks their ports: finding each channel by its name, and taking its ends.

use std::collections::HashMap;
use std::sync::Arc;

use super::belt::Belt;
use super::station::Station;
use super::{Frames, NodePorts, Outlet, Ports};
use crate::channel::raw::RawChannel;
use crate::channel::store::{Holder, JoinError, ReadEnd, Store, WriteEnd};
use crate::code::BoundTask;
use crate::log::{Author, Ring};
use crate::metrics::{Ages, Meters};
use crate::model::{Channel, Task, WiringError};
use crate::text::escaped;

#[derive(Debug)]
pub(crate) enum ConnectError {
    Wiring(WiringError),
    NoMemory(String),
}

/// A scheduled task: a stage, or one that is not cut.
pub(crate) struct Connected {
    /// Without its closures.
    pub(crate) shell: BoundTask,
    pub(crate) meters: Arc<Meters>,
    pub(crate) ports: Arc<Ports>,
}

/// For one runtime or one stepper.
pub(crate) struct Switchboard {
    holder: Holder,
    pub(crate) log: Arc<Ring>,
    versions: u64,
}

type Stores = HashMap<String, Arc<Store>>;

impl Switchboard {
    pub(crate) fn new(log: Arc<Ring>) -> Self {
        Self { holder: Holder::new(), log, versions: 0 }
    }

    /// The stages of each of `new`, which comes with the ports of those that it replaces. The tasks
    /// with the ports `staying` go on beside them, and those with `leaving` do not.
    pub(crate) fn connect<'a>(
        &mut self,
        new: &[(&BoundTask, Vec<&Ports>)],
        staying: impl Iterator<Item = &'a Ports>,
        leaving: impl Iterator<Item = &'a Ports>,
    ) -> Result<Vec<Vec<Connected>>, ConnectError> {
        let named = |store: &Arc<Store>| (store.channel().name().to_owned(), store.clone());
        let mut stores: Stores = staying.flat_map(Ports::stores).map(named).collect();
        for (bound, _) in new {
            for (name, own) in bound.channels.iter().map(|it| named(&it.channel.0)) {
                if !Arc::ptr_eq(stores.entry(name.clone()).or_insert_with(|| own.clone()), &own) {
                    let cause = format!(
                        "another task has another channel named `{name}`. Give both clones of one \
                         channel, and admit or replace them together"
                    );
                    return Err(ConnectError::Wiring(WiringError::of_task(bound.task(), cause)));
                }
            }
        }
        // Subtasks without code go on with the channel that there is.
        let left: Stores = leaving.flat_map(Ports::stores).map(named).collect();
        for channel in new.iter().flat_map(|it| it.0.task().reads().chain(it.0.task().writes())) {
            let known =
                left.get(channel.name()).filter(|it| it.channel().queue() == channel.queue());
            let found = || known.cloned().unwrap_or_else(|| RawChannel::blank(channel.clone()).0);
            stores.entry(channel.name().into()).or_insert_with(found);
        }
        let all = new.iter().map(|(bound, old)| self.stages(bound, old, &stores));
        let all: Vec<Vec<Connected>> = all.collect::<Result<_, _>>()?;
        let added = all.iter().zip(new).filter(|(_, (_, old))| old.is_empty());
        start_together(&Vec::from_iter(added.flat_map(|it| it.0).map(|it| &*it.ports)));
        Ok(all)
    }

    fn stages(
        &mut self,
        bound: &BoundTask,
        old: &[&Ports],
        stores: &Stores,
    ) -> Result<Vec<Connected>, ConnectError> {
        let stages = bound.task().stages();
        self.versions += 1;
        let frames = (stages.len() > 1).then(|| Frames {
            belt: match old.first().and_then(|first| first.frames()) {
                Some(frames) => frames.belt.clone(),
                None => Arc::new(Belt::new(stages.len())),
            },
            version: self.versions,
            ages: Arc::new(Ages::new(Some(bound.task().deadline()))),
        });
        let connect = |(index, task): (usize, &Task)| {
            let meters = Arc::new(Meters::new(task));
            let log = Author::new(&self.log, Arc::new(task.clone()), meters.clone());
            let joining =
                Joining { holder: self.holder, bound, task, old: old.get(index).copied(), stores };
            let ports = Arc::new(joining.ports(frames.as_ref(), log)?);
            Ok(Connected { shell: bound.shell(task), meters, ports })
        };
        stages.iter().enumerate().map(connect).collect()
    }
}

/// A task that is added with its channel's writer is first released by that writer. A sample from before
/// would have it begin with a deferral, which the bounds of chains do not count.
fn start_together(added: &[&Ports]) {
    let outlets = added.iter().flat_map(|ports| &ports.outlets);
    let writers =
        HashMap::<_, _>::from_iter(outlets.map(|it| (Arc::as_ptr(it.end.store()), &it.end)));
    for inlet in added.iter().filter_map(|ports| Some(&ports.inlets[ports.releasing?])) {
        writers.get(&Arc::as_ptr(inlet.store())).inspect(|writer| inlet.await_first_of(writer));
    }
}

struct Joining<'a> {
    holder: Holder,
    bound: &'a BoundTask,
    task: &'a Task,
    old: Option<&'a Ports>,
    stores: &'a Stores,
}

impl<'a> Joining<'a> {
    fn ports(&self, frames: Option<&Frames>, log: Author) -> Result<Ports, ConnectError> {
        let (task, dag) = (self.task, self.task.dag());
        let (read, written) = (distinct(task.reads()), distinct(task.writes()));
        let inlets = read.iter().map(|name| self.inlet(name)).collect::<Result<_, _>>()?;
        let outlets = written.iter().map(|name| self.outlet(name)).collect::<Result<_, _>>()?;
        let positions = |own: &[Channel], all: &[&str]| {
            own.iter().filter_map(|channel| all.binary_search(&channel.name()).ok()).collect()
        };
        let node = |id| NodePorts {
            reads: positions(dag.node(id).reads(), &read),
            writes: positions(dag.node(id).writes(), &written),
            ends_stage: frames.is_some() && dag.successors(id).is_empty(),
        };
        let has_any = frames.is_some() || read.len() + written.len() > 0;
        Ok(Ports {
            inlets,
            outlets,
            nodes: if has_any { dag.ids().map(node).collect() } else { Box::default() },
            releasing: task.release().channel().and_then(|name| read.binary_search(&name).ok()),
            station: Station::new(task, frames),
            legs: Default::default(),
            release: 0.into(),
            log,
        })
    }

    fn inlet(&self, name: &str) -> Result<Arc<ReadEnd>, ConnectError> {
        let store = &self.stores[name];
        let mut olds = self.old.iter().flat_map(|old| &old.inlets);
        match olds.find(|end| Arc::ptr_eq(end.store(), store)) {
            Some(end) => Ok(end.clone()),
            None => {
                ReadEnd::join(store, self.holder).map(Arc::new).map_err(self.fail(name, "reads"))
            }
        }
    }

    fn outlet(&self, name: &str) -> Result<Outlet, ConnectError> {
        let store = &self.stores[name];
        let mut olds = self.old.iter().flat_map(|old| &old.outlets).map(|outlet| &outlet.end);
        let end = match olds.find(|end| Arc::ptr_eq(end.store(), store)) {
            Some(end) => end.clone(),
            None => {
                Arc::new(WriteEnd::join(store, self.holder).map_err(self.fail(name, "writes"))?)
            }
        };
        let own = self.bound.channels.iter().find(|it| Arc::ptr_eq(&it.channel.0, store));
        let (writers_left, count, items) = Default::default();
        let writers = self.task.writes().filter(|it| it.name() == name).count();
        Ok(Outlet {
            end,
            writers,
            writers_left,
            count,
            slicer: own.and_then(|it| it.slicer),
            items,
        })
    }

    fn fail(&self, name: &'a str, verb: &'a str) -> impl Fn(JoinError) -> ConnectError {
        move |error| match error {
            JoinError::Taken => ConnectError::Wiring(WiringError::of_task(
                self.bound.task(),
                format!(
                    "it {verb} `{name}`, as a thread or another runtime does, and only one may"
                ),
            )),
            JoinError::NoMemory(why) => ConnectError::NoMemory(format!(
                "task `{}`: cannot allocate its part of the channel `{}`: {why}",
                escaped(self.bound.task().name()),
                escaped(name)
            )),
        }
    }
}

/// The names, in order.
fn distinct<'a>(channels: impl Iterator<Item = &'a Channel>) -> Vec<&'a str> {
    let mut names: Vec<&str> = channels.map(Channel::name).collect();
    names.sort_unstable();
    names.dedup();
    names
}
