//! All that a scheduled task's subtasks reach beyond it: channels, a pipeline's frames, and the log.
//!
//! Whoever runs the task calls [`Ports::begin`] before each dag-job and [`Ports::end`] after it, and
//! keeps the dag-jobs of all its versions apart. In between, subtasks take samples and fill drafts.

pub(crate) mod belt;
pub(crate) mod legs;
mod station;
mod switchboard;

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

use crate::channel::store::{Bell, ReadEnd, Store, WriteEnd};
use crate::log::Author;
use crate::model::{Nanos, NodeId};
use legs::{Exit, Legs};
pub(crate) use station::Frames;
use station::Station;
pub(crate) use switchboard::{ConnectError, Connected, Switchboard};

/// Gives the address and the length of the items of a channel's value.
pub type Slicer = unsafe fn(*mut ()) -> (*mut (), usize);

/// Whether there is something to release a task for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum News {
    None,
    Own,
    /// This version of a stage has had its last frame.
    ForSuccessor,
}

pub(crate) struct Ports {
    inlets: Box<[Arc<ReadEnd>]>,
    outlets: Box<[Outlet]>,
    /// By node. It is empty if no subtask has any.
    nodes: Box<[NodePorts]>,
    /// The inlet whose samples release the task.
    releasing: Option<usize>,
    station: Option<Station>,
    legs: Legs,
    /// Of the dag-job in progress.
    release: AtomicU64,
    pub(super) log: Author,
}

/// In the order in which the node names them.
struct NodePorts {
    reads: Box<[usize]>,
    writes: Box<[usize]>,
    ends_stage: bool,
}

pub(super) struct Outlet {
    pub(super) end: Arc<WriteEnd>,
    writers: usize,
    writers_left: AtomicUsize,
    /// How many samples the dag-job has to publish.
    pub(super) count: AtomicUsize,
    /// If parts write it: the items of the draft, found before any of them runs.
    slicer: Option<Slicer>,
    pub(super) items: (AtomicPtr<()>, AtomicUsize),
}

impl Ports {
    #[inline]
    pub(crate) fn begin(&self, number: u64, release: Nanos) {
        self.legs.renew();
        self.release.store(release.0, Relaxed);
        self.station.iter().for_each(|station| station.begin(number, release));
        for outlet in &self.outlets {
            let is_queue = outlet.end.store().channel().queue().is_some();
            outlet.count.store(usize::from(!is_queue), Relaxed);
            outlet.writers_left.store(outlet.writers, Relaxed);
            if let Some((slicer, spare)) = outlet.slicer.zip(outlet.end.spare(0)) {
                // SAFETY: the slicer is for this store's type, and no subtask has the spare yet.
                let (start, length) = unsafe { slicer(spare.value) };
                outlet.items.0.store(start, Relaxed);
                outlet.items.1.store(length, Relaxed);
            }
        }
    }

    #[inline]
    pub(crate) fn end(&self, ended: Nanos) {
        self.end_legs(ended);
        self.inlets.iter().for_each(|inlet| inlet.give_back());
        self.station.iter().for_each(|station| station.end(ended));
    }

    /// Whether any subtask has a channel or a frame.
    #[inline]
    pub(super) fn has_any(&self) -> bool {
        !self.nodes.is_empty()
    }

    /// `node` has ended well. The last writer of a channel publishes, and a stage's last subtask passes
    /// the frame on. Either takes a scheduler's lock if it releases a task.
    pub(crate) fn finish(&self, node: NodeId) {
        let Some(own) = self.nodes.get(node.index()) else { return };
        // Code that has ignored a channel must not leave it to fill, or to release the task for ever.
        self.inlets_of(node).filter(|it| it.taken().is_none()).for_each(|it| _ = it.take());
        for &at in &own.writes {
            let outlet = &self.outlets[at];
            if outlet.writers > 1 && outlet.writers_left.fetch_sub(1, AcqRel) > 1 {
                continue;
            }
            let published = self.with_stamps(Exit::Outlet(at), |stamps| {
                let origin = stamps.iter().map(|it| it.1).min().unwrap_or_else(|| self.release());
                outlet.end.publish(outlet.count.load(Relaxed), origin, stamps)
            });
            if published > 0 {
                outlet.end.ring();
            }
        }
        if let Some(station) = self.station.as_ref().filter(|_| own.ends_stage) {
            station.end_sink(|frame| self.with_stamps(Exit::Frame, |it| frame.stamps.set(it)));
        }
    }

    /// Whether [finishing](Self::finish) `node` would release a task, as things stand.
    pub(super) fn may_release(&self, node: NodeId) -> bool {
        let ends_stage = self.nodes.get(node.index()).is_some_and(|own| own.ends_stage);
        ends_stage && self.station.as_ref().is_some_and(Station::passes_on)
            || self.outlets_of(node).any(|outlet| outlet.end.is_awaited())
    }

    #[inline]
    pub(super) fn inlets_of(&self, node: NodeId) -> impl Iterator<Item = &ReadEnd> {
        let own = self.nodes.get(node.index()).map_or(&[][..], |own| &own.reads);
        own.iter().map(|&at| &*self.inlets[at])
    }

    #[inline]
    pub(super) fn outlets_of(&self, node: NodeId) -> impl Iterator<Item = &Outlet> {
        let own = self.nodes.get(node.index()).map_or(&[][..], |own| &own.writes);
        own.iter().map(|&at| &self.outlets[at])
    }

    /// The place of the dag-job's frame, which is zero outside a pipeline. `None` if it has got none.
    #[inline]
    pub(crate) fn place(&self) -> Option<usize> {
        self.station.as_ref().map_or(Some(0), Station::place)
    }

    /// In a pipeline: the number, the release and the deadline of the dag-job's frame.
    #[inline]
    pub(super) fn frame(&self) -> Option<(u64, Nanos, Nanos)> {
        let station = self.station.as_ref()?;
        let release = Nanos(station.release.load(Relaxed));
        Some((station.number.load(Relaxed), release, release + station.deadline))
    }

    fn release(&self) -> Nanos {
        self.frame().map_or_else(|| Nanos(self.release.load(Relaxed)), |frame| frame.1)
    }

    /// What rings when there may be [news](Self::news), if samples or frames release the task.
    #[inline]
    pub(crate) fn bell(&self) -> Option<&Bell> {
        let of_inlet = self.releasing.map(|at| self.inlets[at].bell());
        of_inlet.or_else(|| self.station.as_ref()?.bell())
    }

    /// For a task with no dag-job in progress in any version.
    pub(crate) fn news(&self) -> News {
        match (self.releasing, &self.station) {
            (Some(at), _) if self.inlets[at].has_news() => News::Own,
            (None, Some(station)) if station.bell().is_some() => station.news(),
            _ => News::None,
        }
    }

    pub(crate) fn frames(&self) -> Option<&Frames> {
        self.station.as_ref().map(|station| &station.frames)
    }

    pub(crate) fn stores(&self) -> impl Iterator<Item = &Arc<Store>> {
        let written = self.outlets.iter().map(|outlet| outlet.end.store());
        written.chain(self.inlets.iter().map(|inlet| inlet.store()))
    }

    fn inlet_named(&self, name: &str) -> Option<usize> {
        self.inlets.iter().position(|inlet| inlet.store().channel().name() == name)
    }

    fn outlet_named(&self, name: &str) -> Option<usize> {
        self.outlets.iter().position(|outlet| outlet.end.store().channel().name() == name)
    }
}

#[cfg(test)]
impl Ports {
    /// Quicker than a switchboard, for the loom tests.
    pub(crate) fn without_channels(
        task: &crate::model::Task,
        meters: Arc<crate::metrics::Meters>,
    ) -> Arc<Self> {
        thread_local!(static LOG: Arc<crate::log::Ring> = crate::log::Ring::new());
        let log = LOG.with(|ring| Author::new(ring, Arc::new(task.clone()), meters));
        let (inlets, outlets, nodes, releasing, station, legs, release) = Default::default();
        Arc::new(Self { inlets, outlets, nodes, releasing, station, legs, release, log })
    }
}
