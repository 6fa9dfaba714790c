//! A task's closures while it is admitted, where any of its workers can reach them.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::{Body, Outcome, Site};
use crate::model::NodeId;

struct Cell {
    is_in_use: AtomicBool,
    is_remote: bool,
    body: UnsafeCell<Option<Body>>,
}

impl Cell {
    /// Does nothing if another thread is using it. `act` must not unwind.
    #[inline(always)]
    fn with<R>(&self, act: impl FnOnce(&mut Option<Body>) -> R) -> Option<R> {
        if self.is_in_use.swap(true, Acquire) {
            return None;
        }
        // SAFETY: the flag, which this thread has set, keeps every other out.
        let result = act(unsafe { &mut *self.body.get() });
        self.is_in_use.store(false, Release);
        Some(result)
    }
}

// SAFETY: a body is `Send`, and only the thread that has set the flag reaches it.
unsafe impl Sync for Cell {}

pub(crate) struct Bodies {
    /// By node id, in a pipeline of the whole task.
    cells: Box<[Cell]>,
    are_remote: bool,
}

impl Bodies {
    pub(crate) fn new(bodies: Vec<Body>) -> Self {
        let cell = |body: Body| Cell {
            is_in_use: AtomicBool::new(false),
            is_remote: body.is_remote,
            body: UnsafeCell::new(Some(body)),
        };
        let are_remote = bodies.iter().any(|body| body.is_remote);
        Self { cells: bodies.into_iter().map(cell).collect(), are_remote }
    }

    /// Whether any [is](Self::is_remote).
    #[inline]
    pub(crate) fn are_remote(&self) -> bool {
        self.are_remote
    }

    /// Its worker sleeps while another process does the work.
    pub(crate) fn is_remote(&self, node: NodeId) -> bool {
        self.cells[node.index()].is_remote
    }

    #[inline(always)]
    pub(crate) fn run(&self, node: NodeId, site: Site, into: &mut Outcome) {
        // It is gone only once the engine is closed.
        self.cells[node.index()].with(|body| body.as_mut().map(|it| it.run(site, into)));
    }

    /// Takes out all but those that are running, which a closed engine cannot end.
    pub(crate) fn take(&self) -> Vec<Body> {
        self.cells.iter().filter_map(|cell| cell.with(Option::take).flatten()).collect()
    }
}
