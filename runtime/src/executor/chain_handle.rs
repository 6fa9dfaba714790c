//! The user's view of one chain in a runtime.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::analysis::ChainBounds;
use crate::analysis::chains::{Promise, Times};
use crate::linux::clock;
use crate::metrics::{Ages, Distribution};
use crate::model::Chain;

#[derive(Clone)]
pub(super) struct ChainState {
    pub(super) chain: Chain,
    pub(super) promise: Promise,
    pub(super) ages: Arc<Ages>,
    /// A task of it that is not running.
    pub(super) lacks: Option<String>,
}

impl ChainState {
    pub(super) fn bounds(&self) -> ChainBounds {
        let times = match &self.lacks {
            Some(task) => Times::without(task),
            None => self.promise.times(clock::now()),
        };
        ChainBounds::new(&self.chain, times)
    }
}

/// A chain that a runtime bounds and measures. It follows its tasks' names through replacements. While
/// one of them is not running it has no bounds, and when that is back its measurements begin anew.
#[derive(Clone)]
pub struct ChainHandle(pub(super) Arc<Mutex<ChainState>>);

impl ChainHandle {
    /// The chain, and what is proven of it now. After a change the bounds allow for data that has met
    /// both timings, for as long as there can be any.
    pub fn bounds(&self) -> ChainBounds {
        self.0.lock().bounds()
    }

    /// The [ages](ChainBounds::age) so far: one for each dag-job of the last task that has had data.
    pub fn ages(&self) -> Distribution {
        self.0.lock().ages.snapshot()
    }

    /// How many of those were above the chain's deadline.
    pub fn misses(&self) -> u64 {
        self.0.lock().ages.misses.get()
    }

    /// Records no further age. For the `dagrt` command; it may change in any release.
    #[doc(hidden)]
    pub fn stop_measuring(&self) {
        self.0.lock().ages.close();
    }
}

impl fmt::Debug for ChainHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ChainHandle").field(&self.0.lock().chain.name()).finish()
    }
}
