//! The times for which the host had taken the guarantee away, and the dag-jobs to blame on that.

use std::collections::VecDeque;

use super::blame::{Case, Finding};
use super::cause::Cause;
use crate::model::Nanos;
use crate::trace_event::{HostChange, TraceEvent, TraceKind};

const KEPT: usize = 64;

#[derive(Clone, Copy)]
struct Stretch {
    change: HostChange,
    from: Nanos,
    /// [`Nanos::NEVER`] while it lasts.
    to: Nanos,
}

/// The most recent, in the order in which they were noticed.
#[derive(Clone, Default)]
pub(super) struct HostChanges(VecDeque<Stretch>);

impl HostChanges {
    /// A change is noticed some time after it is made. So this is given each batch of events before
    /// the dag-jobs in it are judged.
    pub(super) fn note(&mut self, events: &[TraceEvent]) {
        for event in events {
            match event.kind() {
                TraceKind::HostChange { change, since } => {
                    if self.0.len() == KEPT {
                        self.0.pop_front();
                    }
                    self.0.push_back(Stretch { change, from: since.into(), to: Nanos::NEVER });
                }
                TraceKind::HostRestored => {
                    let now = Nanos::from(event.time());
                    self.0.iter_mut().for_each(|stretch| stretch.to = stretch.to.min(now));
                }
                _ => {}
            }
        }
    }

    /// To the rest of the trace, a thread without its priority or its CPU looks stalled or late, and
    /// one that takes a fork's page faults looks as if it overran or blocked. So a change in the
    /// dag-job's busy window is the cause, unless `found` is something that it cannot account for.
    pub(super) fn reconsider(&self, case: &Case, found: Finding) -> Finding {
        let from = case.busy_since.min(Nanos(case.record.release_ns));
        let accounts_for_it = |stretch: &&Stretch| {
            let is_alike = match found.cause {
                Cause::Overload => false,
                Cause::Overrun | Cause::Blocking => stretch.change == HostChange::Fork,
                _ => true,
            };
            is_alike && stretch.from <= case.until && from <= stretch.to
        };
        self.0.iter().rev().find(accounts_for_it).map_or(found, |stretch| {
            let overlap = stretch.to.min(case.until) - stretch.from.max(from);
            Finding { change: Some(stretch.change), ..Finding::new(Cause::HostChange, overlap) }
        })
    }
}
