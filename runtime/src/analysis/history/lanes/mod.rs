//! What is different about changes under lanes. `docs/proofs/changes.md`, "Proof for lanes", has the arguments.
//!
//! New versions are [placed](placing) around those that run. Deadlines are [proven](proof) for each
//! core by itself, from what each version takes of it, and [bounds] follow.

mod bounds;
mod claims;
mod placing;
mod proof;

use super::version::Version;
use crate::analysis::lanes::Share;
use crate::model::{CoreId, Nanos, Placement};
pub(super) use placing::Offer;

/// Where a version runs, and what it takes of each of its cores.
#[derive(Debug)]
pub(super) struct Placed {
    pub placement: Placement,
    shares: Vec<Share>,
}

impl Version {
    /// Its dag-jobs end by this long after their releases, if all steps are on time.
    pub(super) fn last_close(&self) -> Option<Nanos> {
        self.placement()?.steps.iter().map(|step| step.close).max()
    }

    /// The same, unless it is a single step.
    pub(super) fn last_of_several_closes(&self) -> Option<Nanos> {
        self.last_close().filter(|_| self.placement().is_some_and(|it| it.steps.len() > 1))
    }

    fn shares(&self) -> &[Share] {
        self.placed.as_ref().map_or(&[], |placed| &placed.shares)
    }

    /// Its home, and those of its steps.
    fn cores(&self) -> impl Iterator<Item = CoreId> {
        self.shares().iter().map(|share| share.core)
    }

    pub(super) fn as_placed(&self) -> Option<crate::analysis::lanes::Placed<'_>> {
        Some((&self.task, self.placement()?))
    }
}
