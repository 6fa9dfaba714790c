//! Starting versions that have been put off as soon as that is proven.

use super::{Registry, Stage};
use crate::analysis::history::Sooner;
use crate::linux::clock;

impl Registry {
    /// Frees nothing, so the thread that calls it runs none of the user's code.
    pub(in crate::executor) fn bring_forward(&mut self) {
        if !self.history.has_put_off(clock::now().into()) {
            return;
        }
        for entry in self.entries.iter().filter(|entry| entry.stage != Stage::Running) {
            let (slot, id) = (entry.handle.0.slot, entry.handle.id());
            if let Some(drained) = self.engine.drained(slot, id) {
                self.history.end(id, drained.last_release.map(Into::into));
                self.history.drain(id, drained.forgotten_at);
            }
        }
        self.advance();
        let as_planned = (!self.flows.is_empty()).then(|| self.history.clone());
        let Some(Sooner { ids, start, verdict }) = self.history.bring_forward(clock::now().into())
        else {
            return;
        };
        // It would lose the phases that a chain counts on, or part a pipeline's stages.
        if let Some(as_planned) = as_planned
            && (ids.iter().any(|&id| self.flows.has(self.entry(id).name()))
                || self.flows_with(&self.history.bounds()).breach.is_some())
        {
            return self.history = as_planned.without_news();
        }
        for &id in &ids {
            let index = self.position(id);
            (self.entries[index].start, self.starts) = (self.starts, self.starts + 1);
        }
        self.adopt(verdict);
        let mut starts = Vec::from_iter(ids.iter().map(|&id| (self.entry(id).handle.0.slot, None)));
        self.engine.bring_forward(&mut starts, start.into());
        for (id, (_, start)) in ids.into_iter().zip(starts) {
            if let Some(start) = start {
                *self.entry(id).handle.0.start.lock() = clock::instant(start);
            }
        }
        // The bounds allowed for the old start too, which a set without a past no longer needs.
        self.advance();
    }
}
