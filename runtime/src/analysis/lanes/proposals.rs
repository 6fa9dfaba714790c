//! Keeping the placements that tasks [bring along](crate::model::Task::with_proposal), as those of a
//! service that restarts do.

use super::{Lanes, Placed, Request};
use crate::model::{Node, NodeId, Placement};

impl Lanes {
    /// Placements for `new` that keep each proposal which fits beside the earlier ones. `None` if
    /// none does, or the other tasks then find no room.
    pub(super) fn place_as_proposed(
        &self,
        fixed: &[Placed],
        new: &[Request],
    ) -> Option<Vec<Placement>> {
        let mut proposals: Vec<Option<Placed>> = new.iter().map(proposal).collect();
        let mut kept = fixed.to_vec();
        kept.extend(proposals.iter().flatten());
        if kept.len() > fixed.len() && self.test(&kept).is_err() {
            kept.truncate(fixed.len());
            for proposal in &mut proposals {
                kept.extend(*proposal);
                if proposal.take_if(|_| self.test(&kept).is_err()).is_some() {
                    kept.pop();
                }
            }
        }
        if kept.len() == fixed.len() {
            return None;
        }
        let others = new.iter().zip(&proposals).filter(|(_, proposal)| proposal.is_none());
        let others: Vec<Request> = others.map(|(&request, _)| request).collect();
        let mut found = self.search(&kept, &others).ok()?.into_iter();
        let placement = |it: &Option<Placed>| it.map(|(_, at)| at.clone()).or_else(|| found.next());
        proposals.iter().map(placement).collect()
    }
}

/// The test knows nothing of what a replacement has to keep, so this sees to that.
fn proposal<'a>(&Request { task, home, thread_core }: &Request<'a>) -> Option<Placed<'a>> {
    let placement = task.proposals().first()?;
    let asks = |id: &NodeId| task.dag().nodes().get(id.index()).is_some_and(Node::same_thread);
    let mut threaded = placement.steps.iter().filter(|step| step.nodes.iter().any(asks));
    let keeps = home.is_none_or(|home| home == placement.home)
        && thread_core.is_none_or(|core| threaded.all(|step| step.core == core));
    keeps.then_some((task, placement))
}
