//! What a task set is admitted for: the cores, the policy, the test, the overheads and the chains.

use std::sync::Arc;

use super::{Overheads, Test};
use crate::model::{Chain, Policy};

/// Decides whether task sets meet every deadline on a number of cores.
///
/// A verdict holds under its [policy](Self::policy) for both [orders](crate::model::Order), any
/// offsets, any gaps of at least a period between releases, and subtasks that finish early. It
/// depends on nothing but the arguments, so it is the same on every host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Admission {
    pub(super) cores: usize,
    pub(super) chains: Arc<[Chain]>,
    pub(super) policy: Policy,
    pub(super) test: Test,
    pub(super) overheads: Overheads,
    pub(super) most_search_steps: u64,
}

impl Admission {
    /// Theorem 1 with the default overheads.
    pub fn new(cores: usize) -> Self {
        Self {
            cores,
            chains: Arc::default(),
            policy: Policy::default(),
            test: Test::default(),
            overheads: Overheads::default(),
            most_search_steps: u64::MAX,
        }
    }

    /// Chooses the policy. Lanes have one test of their own, and ignore [`test`](Self::test).
    #[must_use]
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Chooses the test.
    #[must_use]
    pub fn test(self, test: Test) -> Self {
        Self { test, ..self }
    }

    /// Has these chains bounded, and their deadlines enforced. Their tasks must be in the set, and
    /// all offsets are taken to count from one start.
    #[must_use]
    pub fn chains(self, chains: impl IntoIterator<Item = Chain>) -> Self {
        Self { chains: chains.into_iter().collect(), ..self }
    }

    /// Replaces the overheads.
    #[must_use]
    pub fn overheads(self, overheads: Overheads) -> Self {
        Self { overheads, ..self }
    }
}
