//! Replacing running tasks by those of a file, and adding and removing others with that: all or none.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use dagrt::analysis::Verdict;
use dagrt::model::{Node, Policy, Task};
use dagrt::text::escaped;
use dagrt::{BoundTask, Replacement, TaskHandle};
use tracing::info;

use super::Control;
use super::entries::Incoming;
use crate::output::ns;
use crate::plugin;
use crate::plugin::crash::Liabilities;
use crate::results::{ChainResults, TaskTiming};
use crate::service::offer::Offer;
use crate::service::protocol::{
    Added, Answer, Body, Kind, OfferVerdict, Others, Refusal, Replaced, TaskChange, What,
};
use crate::service::socket::Peer;
use crate::service::store::Stored;

impl Control<'_> {
    pub(super) fn replace(
        &mut self,
        offer: &Offer,
        others: &Others,
        dry_run: bool,
        peer: Peer,
    ) -> Answer {
        let runtime = &self.service.runtime;
        let mut whats = self.classify(offer, others)?;
        offer.check_channels(&self.staying(offer, others))?;
        let of_kind = |whats: &[What], wanted: &[What]| -> Vec<Task> {
            let tasks = offer.tasks().iter().zip(whats).filter(|(_, what)| wanted.contains(what));
            tasks.map(|(task, _)| task.clone()).collect()
        };
        let removed = self.running_among(&others.remove);
        let mut changed = of_kind(&whats, &[What::Timing, What::Code, What::Added]);
        let mut preview = runtime.preview_change(&changed, &removed, offer.chains());
        // A task moves only by being replaced, so the file's unchanged ones are if that makes room.
        if preview.is_err() && runtime.policy() == Policy::Lanes && whats.contains(&What::Unchanged)
        {
            whats.iter_mut().filter(|it| **it == What::Unchanged).for_each(|it| *it = What::Timing);
            changed = offer.tasks().into();
            preview = runtime.preview_change(&changed, &removed, offer.chains());
        }
        let (verdict, delay) = preview
            .map_err(|why| offer.refusal(&why, &self.staying(offer, others), self.service))?;
        let with_code = of_kind(&whats, &[What::Code, What::Added]);

        let mut answer = Replaced { removed: others.remove.clone(), ..Replaced::default() };
        let (mut starts, mut warnings) = (HashMap::new(), Vec::new());
        let verdict = if dry_run {
            plugin::find_all(&with_code, &offer.folder)?;
            starts
                .extend(changed.iter().map(|it| (it.name().into(), self.latest_start(it, delay))));
            self.describe(offer, others, &changed, &verdict)
        } else {
            let code = self.load(&with_code, &offer.folder)?;
            let (began, replaced) = self.commit(offer, others, &whats, code)?;
            let verdict = self.describe(offer, others, &changed, &runtime.verdict());
            for (task, what) in
                offer.tasks().iter().zip(&whats).filter(|it| *it.1 != What::Unchanged)
            {
                info!(task = task.name(), change = %what, uid = peer.uid, pid = peer.pid, "replaced");
            }
            for name in &others.remove {
                info!(task = name, uid = peer.uid, pid = peer.pid, "removed");
            }
            self.counts.replacements += 1;
            self.counts.removals += others.remove.len() as u64;
            let start = |it: &TaskHandle| {
                (it.task().name().to_owned(), it.first_release().saturating_duration_since(began))
            };
            starts.extend(replaced.tasks().iter().map(start));
            let retired = self.retire(replaced);
            warnings = self.await_retirement(&retired);
            warnings.extend(self.entries.handler_warnings());
            verdict
        };

        let change = |(task, &change): (&Task, &What)| TaskChange {
            name: task.name().into(),
            change,
            starts_in_ns: starts.get(task.name()).copied().map(ns),
        };
        answer.changes = offer.tasks().iter().zip(&whats).map(change).collect();
        let (standing, mode) = (runtime.standing(), runtime.mode());
        answer.added = Added {
            verdict,
            dry_run,
            starts_in_ns: None,
            mode: mode.name().into(),
            guaranteed: standing.is_guaranteed(),
        };
        answer
            .added
            .verdict
            .warnings
            .extend([warnings, standing.warnings(), plugin::warnings(mode)].concat());
        Ok(Body::Replaced(Box::new(answer)))
    }

    /// The longest until the first release of `task`, in a change that is put off by `delay`.
    fn latest_start(&self, task: &Task, delay: Duration) -> Duration {
        match self.entries.get(task.name()).map(|entry| &entry.handle) {
            Some(Ok(old)) => {
                let old_start = old.first_release().saturating_duration_since(Instant::now());
                delay.max(old_start) + old.task().period()
            }
            _ => delay + task.offset(),
        }
    }

    /// What each of the file's tasks changes.
    fn classify(&self, offer: &Offer, others: &Others) -> Result<Vec<What>, Refusal> {
        let bad =
            |name: &str, fault| Kind::BadInput.because(format!("task `{}` {fault}", escaped(name)));
        for (index, name) in others.remove.iter().enumerate() {
            if offer.tasks().iter().any(|task| task.name() == name)
                || others.remove[..index].contains(name)
            {
                return Err(bad(name, "is named twice; give each task one change"));
            }
            self.entries
                .get(name)
                .ok_or_else(|| bad(name, "is not there to remove; `status` lists them"))?;
        }
        let what = |task: &Task| {
            let Some(entry) = self.entries.get(task.name()) else {
                self.check_free(task.name())?;
                let fault =
                    "is not there to replace; `status` lists them, and `--add` allows new names";
                return others.add.then_some(What::Added).ok_or_else(|| bad(task.name(), fault));
            };
            let Ok(old) = entry.handle.as_ref().map(TaskHandle::task) else {
                return Ok(What::Added);
            };
            let is_same_file = |node: &Node| {
                let path = |folder: &Path| node.call().map(|call| folder.join(call.library()));
                path(&entry.stored.folder) == path(&offer.folder)
            };
            let is_same_code = old.has_same_code(task)
                && task.dag().nodes().iter().all(is_same_file)
                && !plugin::has_changed(&entry.liability);
            Ok(match is_same_code {
                false => What::Code,
                true if old == task => What::Unchanged,
                true => What::Timing,
            })
        };
        offer.tasks().iter().map(what).collect()
    }

    /// Stores the change and makes it. Returns when that began.
    fn commit(
        &mut self,
        offer: &Offer,
        others: &Others,
        whats: &[What],
        (code, mut liabilities): (Vec<BoundTask>, Liabilities),
    ) -> Result<(Instant, dagrt::Replaced), Refusal> {
        let (mut code, mut new) = (code.into_iter(), Vec::new());
        let mut replacement = self
            .running_among(&others.remove)
            .into_iter()
            .fold(Replacement::new(), Replacement::remove);
        for (task, what) in offer.tasks().iter().zip(whats) {
            if *what != What::Added && !self.is_running(task.name()) {
                let name = escaped(task.name());
                let overtaken =
                    format!("task `{name}` was removed while the new code was being set up");
                return Err(Kind::BadInput.because(overtaken));
            }
            let mut next = || code.next().expect("each task with new code has been loaded");
            replacement = match what {
                What::Timing => replacement.retime(task.clone()),
                What::Code => replacement.swap(next()),
                What::Added => replacement.admit(next()),
                What::Unchanged | What::Unknown => continue,
            };
            let stored = Stored::new(task, &offer.folder);
            new.push(Incoming { stored, liability: liabilities.remove(task.name()) });
        }

        let replacement = offer.chains().iter().cloned().fold(replacement, Replacement::chain);
        let chains = self.chains_after(offer.chains(), &others.remove);
        self.entries.save(&new, &others.remove, &chains)?;
        let began = Instant::now();
        let replaced = self.service.runtime.replace(replacement).map_err(|error| {
            self.entries.roll_back(&new);
            offer.refusal(error.kind(), &self.staying(offer, others), self.service)
        })?;
        self.settle_chains(chains);
        others.remove.iter().for_each(|name| _ = self.entries.take(name));
        for (new, handle) in new.into_iter().zip(replaced.tasks()) {
            self.entries.put(new, Ok(handle.clone()));
        }
        Ok((began, replaced))
    }

    /// The verdict for the answer. In `verdict`, the `changed` tasks follow those that stay.
    fn describe(
        &self,
        offer: &Offer,
        others: &Others,
        changed: &[Task],
        verdict: &Verdict,
    ) -> OfferVerdict {
        let running = self.service.runtime.tasks();
        let stays = |name: &&str| {
            changed.iter().all(|task| task.name() != *name)
                && others.remove.iter().all(|it| it != name)
        };
        let order = running.iter().map(|handle| handle.task().name()).filter(stays);
        let order = order.chain(changed.iter().map(Task::name)).enumerate();
        let indices: HashMap<&str, usize> = order.map(|(index, name)| (name, index)).collect();
        let mut described = offer.describe(&self.staying(offer, others), verdict);
        let indexed = || offer.tasks().iter().map(|task| (task, indices.get(task.name()).copied()));
        described.tasks = TaskTiming::all(indexed(), verdict);
        described.set.chains = ChainResults::proven(indexed(), verdict);
        described
    }

    /// The running tasks that the request does not name.
    fn staying(&self, offer: &Offer, others: &Others) -> Vec<Task> {
        let mut tasks = self.entries.running_tasks();
        let named =
            || offer.tasks().iter().map(Task::name).chain(others.remove.iter().map(|it| &**it));
        tasks.retain(|task| named().all(|name| name != task.name()));
        tasks
    }

    fn is_running(&self, name: &str) -> bool {
        self.entries.get(name).is_some_and(|entry| entry.handle.is_ok())
    }

    fn running_among(&self, names: &[String]) -> Vec<String> {
        names.iter().filter(|name| self.is_running(name)).cloned().collect()
    }
}
