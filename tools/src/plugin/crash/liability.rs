//! Whether a crash of some loaded code is recorded against its task's name. A name can have several
//! versions loaded, and only the one that a restart would load is to be held back.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

thread_local!(static LOADING: RefCell<Liabilities> = RefCell::default());

/// Of one version of one task. It begins as false. Clones share it, and only they are equal to it.
#[derive(Clone, Default)]
pub struct Liability(Arc<AtomicBool>);

/// By task name.
pub type Liabilities = HashMap<String, Liability>;

impl Liability {
    pub fn set(&self, is_liable: bool) {
        self.0.store(is_liable, SeqCst);
    }

    pub(super) fn holds(&self) -> bool {
        self.0.load(SeqCst)
    }

    /// For code of `task` that this thread is loading.
    pub fn of(task: &str) -> Self {
        LOADING.with_borrow(|loading| loading.get(task).cloned()).unwrap_or_default()
    }
}

impl PartialEq for Liability {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// Gives the code that `load` loads on this thread its task's liability.
pub fn loading_under<R>(liabilities: Liabilities, load: impl FnOnce() -> R) -> R {
    LOADING.set(liabilities);
    let loaded = load();
    LOADING.take();
    loaded
}
