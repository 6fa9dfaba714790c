//! How a writer tells whoever releases a reader that there is something to read.
//!
//! The listener arms the bell and then looks for itself; a writer publishes and then rings. Only an
//! armed bell is heard, and only once, so a task costs its writer one turn at most for each dag-job.

use std::sync::Weak;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::sys::AtomicBool;
use crate::grow_list::GrowList;

pub(crate) trait Listener: Send + Sync {
    fn hear(&self, bell: &Bell);
}

#[derive(Default)]
pub(crate) struct Bell {
    is_armed: AtomicBool,
    /// Only the last can be waiting.
    listeners: GrowList<Weak<dyn Listener>>,
    /// Where the listener has the task, in its own terms. Another may be there by now.
    address: AtomicU64,
}

impl Bell {
    pub(crate) fn connect(&self, listener: Weak<dyn Listener>) {
        if !self.listeners.iter().last().is_some_and(|last| last.ptr_eq(&listener)) {
            self.listeners.push(listener);
        }
    }

    pub(crate) fn address(&self) -> u64 {
        self.address.load(Relaxed)
    }

    pub(crate) fn arm(&self, address: u64) {
        self.address.store(address, Relaxed);
        self.is_armed.swap(true, AcqRel);
    }

    pub(crate) fn disarm(&self) {
        self.is_armed.swap(false, AcqRel);
    }

    #[inline]
    pub(crate) fn is_armed(&self) -> bool {
        self.is_armed.load(Relaxed)
    }

    pub(crate) fn ring(&self) {
        if self.is_armed.swap(false, AcqRel)
            && let Some(listener) = self.listeners.iter().last().and_then(Weak::upgrade)
        {
            listener.hear(self);
        }
    }
}
