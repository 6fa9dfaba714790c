//! Whose code a thread is in.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use super::liability::Liability;

/// The addresses of all sites that exist.
static SITES: RwLock<BTreeSet<usize>> = RwLock::new(BTreeSet::new());

thread_local!(static VISIT: Cell<Option<Visit>> = const { Cell::new(None) });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Load,
    SetUp,
    Step,
    TearDown,
    Unload,
}

impl Stage {
    /// The code that runs, as the subject of a sentence about a node.
    pub fn subject(self) -> &'static str {
        match self {
            Self::Load => "a constructor of its library",
            Self::SetUp => "its set-up",
            Self::Step => "its step",
            Self::TearDown => "its tear-down",
            Self::Unload => "a destructor of its library",
        }
    }
}

/// One node of one task, as something that can be blamed.
pub struct Site {
    task: String,
    node: String,
    liability: Liability,
    traces: Mutex<Traces>,
    is_visited: AtomicBool,
}

/// What tells that a thread which is on no [`Visit`] works for a site.
#[derive(Default)]
pub(super) struct Traces {
    pub(super) code: Vec<Range<usize>>,
    pub(super) threads: Vec<libc::pid_t>,
}

/// A thread's stay in a site's code.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    site: *const Site,
    pub(super) stage: Stage,
    /// An address on the stack, above all frames of that code.
    pub(super) stack: usize,
}

impl Site {
    pub fn new(task: &str, node: &str) -> Arc<Self> {
        Self::under(Liability::of(task), task, node)
    }

    /// Another for the same node of the same version, with no traces yet.
    pub fn sibling(&self) -> Arc<Self> {
        Self::under(self.liability.clone(), &self.task, &self.node)
    }

    fn under(liability: Liability, task: &str, node: &str) -> Arc<Self> {
        let (traces, is_visited) = Default::default();
        let site =
            Arc::new(Self { task: task.into(), node: node.into(), liability, traces, is_visited });
        let address = Arc::as_ptr(&site).expose_provenance();
        SITES.write().unwrap_or_else(PoisonError::into_inner).insert(address);
        site
    }

    pub fn task(&self) -> &str {
        &self.task
    }

    pub fn node(&self) -> &str {
        &self.node
    }

    /// Runs `code`, and blames this site if the thread crashes meanwhile.
    #[inline]
    pub fn visit<R>(&self, stage: Stage, code: impl FnOnce() -> R) -> R {
        let stack = ptr::from_ref(&stage).addr();
        // No guard puts this back, since unwinding must not hide who began it.
        let before = VISIT.replace(Some(Visit { site: self, stage, stack }));
        self.is_visited.store(true, Relaxed);
        let result = code();
        self.is_visited.store(false, Relaxed);
        VISIT.set(before);
        result
    }

    /// Notes where its library's code is.
    pub fn add_code(&self, code: impl Iterator<Item = Range<usize>>) {
        self.traces.lock().unwrap_or_else(PoisonError::into_inner).code.extend(code);
    }

    /// Notes threads that its code has started.
    pub fn add_threads(&self, threads: impl IntoIterator<Item = libc::pid_t>) {
        self.traces.lock().unwrap_or_else(PoisonError::into_inner).threads.extend(threads);
    }

    pub fn liability(&self) -> &Liability {
        &self.liability
    }

    pub(super) fn is_liable(&self) -> bool {
        self.liability.holds()
    }

    pub(super) fn is_visited(&self) -> bool {
        self.is_visited.load(Relaxed)
    }

    /// For a signal handler.
    pub(super) fn traces(&self) -> Option<MutexGuard<'_, Traces>> {
        persist(|| self.traces.try_lock().ok())
    }

    /// Every site, for a process that is about to die: none is freed from here on.
    pub(super) fn all() -> impl Iterator<Item = &'static Self> + Clone {
        let sites = persist(|| SITES.try_read().ok()).map(|guard| {
            let sites = &raw const *guard;
            std::mem::forget(guard);
            // SAFETY: the set is a static's, and the lock that keeps it as it is is never released.
            unsafe { &*sites }
        });
        // SAFETY: a site leaves the set before it is freed, and now none can.
        sites.into_iter().flatten().map(|&at| unsafe { &*ptr::with_exposed_provenance(at) })
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        SITES.write().unwrap_or_else(PoisonError::into_inner).remove(&ptr::from_ref(self).addr());
    }
}

impl Visit {
    pub(super) fn current() -> Option<Self> {
        VISIT.get()
    }

    /// For a handler that has interrupted the visit, and does not return to it.
    pub(super) fn site(self) -> &'static Site {
        // SAFETY: `visit` borrows the site, and is still on this thread's stack.
        unsafe { &*self.site }
    }
}

/// Tries for a short time, since the lock's holder may be the thread that has crashed.
fn persist<T>(attempt: impl Fn() -> Option<T>) -> Option<T> {
    (0..100).find_map(|_| {
        attempt().or_else(|| {
            std::thread::sleep(Duration::from_millis(1));
            None
        })
    })
}
