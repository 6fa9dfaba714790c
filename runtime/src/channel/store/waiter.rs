//! How an ordinary thread sleeps until a channel has something for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use super::{Bell, Listener, ReadEnd};
use crate::linux::clock;
use crate::linux::futex::Futex;
use crate::model::{Nanos, limits};

/// It counts the rings. Dropping it frees nothing while the bell has it, so a writer may do that.
#[derive(Default)]
pub(super) struct Waiter(Futex);

impl Waiter {
    /// Returns whether `end` has a sample that it has not had, as soon as it has or after `limit`.
    pub(super) fn wait(self: &Arc<Self>, end: &ReadEnd, limit: Duration) -> bool {
        let until = clock::now() + Nanos::from(limit.min(limits::DURATION));
        end.bell().connect(Arc::<Self>::downgrade(self));
        loop {
            let rings = self.0.load(Acquire);
            end.bell().arm(0);
            let has_news = end.has_news();
            if has_news || clock::now() >= until {
                end.bell().disarm();
                return has_news;
            }
            self.0.wait_uncounted(rings, until);
        }
    }
}

impl Listener for Waiter {
    fn hear(&self, _: &Bell) {
        self.0.fetch_add(1, Release);
        self.0.wake();
    }
}
