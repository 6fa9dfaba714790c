//! Keeping the placements that tasks [bring along](crate::model::Task::with_proposal), as those of a
//! service that restarts do.

use super::{Lanes, Placed, Request};
use crate::model::Placement;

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

/// The test knows nothing of what a replacement has to keep, so that gets no proposal.
fn proposal<'a>(request: &Request<'a>) -> Option<Placed<'a>> {
    let is_free = request.home.is_none() && request.thread_core.is_none();
    request.task.proposal().filter(|_| is_free).map(|placement| (request.task, placement))
}
