//! Adding all of a file's tasks, or none.

use std::time::{Duration, Instant};

use dagrt::Replacement;
use dagrt::model::Task;
use dagrt::text::escaped;
use tracing::info;

use super::Control;
use super::entries::Incoming;
use crate::output::ns;
use crate::plugin;
use crate::service::offer::Offer;
use crate::service::protocol::{Added, Answer, Body, Kind, Refusal};
use crate::service::socket::Peer;
use crate::service::store::Stored;

impl Control<'_> {
    pub(super) fn add(&mut self, offer: &Offer, dry_run: bool, peer: Peer) -> Answer {
        let (service, tasks) = (self.service, offer.tasks());
        tasks.iter().try_for_each(|task| self.check_free(task.name()))?;
        self.check_new_chains(offer)?;
        let mut running = self.entries.running_tasks();
        offer.check_channels(&running)?;
        let (mut verdict, mut delay) = service
            .runtime
            .preview_addition(tasks, offer.chains())
            .map_err(|why| offer.refusal(&why, &running, service))?;

        if dry_run {
            plugin::find_all(tasks, &offer.folder)?;
        } else {
            let (runnable, mut liabilities) = self.load(tasks, &offer.folder)?;
            running = self.entries.running_tasks();
            let incoming = |task: &Task| Incoming {
                stored: Stored::new(task, &offer.folder),
                liability: liabilities.remove(task.name()),
            };
            let new: Vec<_> = tasks.iter().map(incoming).collect();
            let chains = self.chains_after(offer.chains(), &[]);
            self.entries.save(&new, &[], &chains)?;
            let change = runnable.into_iter().fold(Replacement::new(), Replacement::admit);
            let change = offer.chains().iter().cloned().fold(change, Replacement::chain);
            let added = service.runtime.replace(change).map_err(|error| {
                self.entries.roll_back(&new);
                offer.refusal(error.kind(), &running, service)
            })?;
            self.settle_chains(chains);
            let start = added.tasks().first().map_or_else(Instant::now, |first| first.start());
            delay = start.saturating_duration_since(Instant::now());
            for (new, handle) in new.into_iter().zip(added.tasks().iter().cloned()) {
                info!(task = new.stored.name, uid = peer.uid, pid = peer.pid, "added");
                self.entries.put(new, Ok(handle));
            }
            self.counts.admissions += 1;
            verdict = service.runtime.verdict();
        }
        let (mut verdict, standing) =
            (offer.describe(&running, &verdict), service.runtime.standing());
        verdict.warnings.extend(standing.warnings());
        verdict.warnings.extend(plugin::warnings(service.runtime.mode()));
        Ok(Body::Added(Box::new(Added {
            verdict,
            dry_run,
            starts_in_ns: Some(ns(delay)),
            mode: service.runtime.mode().name().into(),
            guaranteed: standing.is_guaranteed(),
        })))
    }

    pub(super) fn check_free(&self, name: &str) -> Result<(), Refusal> {
        let holder = match self.entries.get(name).map(|entry| &entry.handle) {
            Some(Ok(_)) => "is running already; replace or remove it",
            Some(Err(_)) => "is stored, though not restored; remove it",
            None if self.is_stuck(name) => {
                "was removed, but one of its steps has not returned; restart the service"
            }
            None if self.retiring_as(name).any(|old| !old.handle.wait(Duration::ZERO)) => {
                "was removed, but its last dag-job has not ended; try again"
            }
            None => return Ok(()),
        };
        Err(Kind::BadInput
            .because(format!("a task named `{}` {holder}, or choose another name", escaped(name))))
    }
}
