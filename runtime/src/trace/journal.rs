//! The causes of late dag-jobs as they are found, for a runtime that never ends.
//!
//! Unlike the ledger's, its counts only grow: a dag-job that is long overdue is entered before it
//! ends, and keeps that cause.

#![allow(missing_docs)]

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use super::Cause;
use super::data::{CauseCount, IncidentRecord};
use crate::metrics::Meters;

/// How many are listed, besides each task's latest for each cause.
const LISTED: usize = 100;

/// Late dag-jobs of one task that have one cause.
#[derive(Clone, Debug)]
pub struct Lateness {
    pub task: Arc<str>,
    pub count: CauseCount,
    /// Its `task` is the task's id. `None` if all their events were lost.
    pub latest: Option<IncidentRecord>,
}

/// What is known so far.
#[derive(Debug, Default)]
pub struct Causes {
    /// By task id, for the tasks that are still described.
    pub counts: BTreeMap<usize, Vec<CauseCount>>,
    /// The latest, and each task's latest for each cause, with the task's name, in order of release.
    pub incidents: Vec<(Arc<str>, IncidentRecord)>,
    pub unlisted_incidents: u64,
    pub lost_events: u64,
}

#[derive(Clone)]
struct Account {
    name: Arc<str>,
    meters: Weak<Meters>,
    misses: u64,
    /// The task's own count of misses when [`Journal::count_unseen`] last read it.
    counted_by_engine: u64,
    /// The last dag-job that was entered before its end.
    overdue: Option<u64>,
    causes: BTreeMap<Cause, Lateness>,
}

#[derive(Clone, Default)]
pub(super) struct Journal {
    /// By task id.
    accounts: BTreeMap<usize, Account>,
    latest: VecDeque<(Arc<str>, IncidentRecord)>,
    entered: u64,
    /// What has not been taken yet, by task id, cause and whether they missed.
    news: BTreeMap<(usize, Cause, bool), Lateness>,
}

impl Journal {
    pub(super) fn follow(&mut self, id: usize, name: &str, meters: &Arc<Meters>) {
        self.accounts.entry(id).or_insert_with(|| Account {
            name: name.into(),
            meters: Arc::downgrade(meters),
            misses: 0,
            counted_by_engine: 0,
            overdue: None,
            causes: BTreeMap::new(),
        });
    }

    pub(super) fn forget(&mut self, id: usize) {
        self.accounts.remove(&id);
    }

    pub(super) fn has_entered(&self, task: usize, job: u64) -> bool {
        self.accounts.get(&task).is_some_and(|account| account.overdue == Some(job))
    }

    pub(super) fn enter(&mut self, incident: IncidentRecord) {
        let Some(account) = self.accounts.get_mut(&incident.task) else { return };
        if account.overdue == Some(incident.job) {
            let own = account.causes.values_mut().filter_map(|each| each.latest.as_mut());
            let known = own.chain(self.latest.iter_mut().map(|(_, known)| known));
            for known in known.filter(|it| (it.task, it.job) == (incident.task, incident.job)) {
                known.response_ns = incident.response_ns;
                if known.cause == incident.cause {
                    *known = incident.clone();
                }
            }
            return;
        }
        if incident.response_ns.is_none() {
            account.overdue = Some(incident.job);
        }
        // It may have been counted as unseen, before its end was seen.
        let is_counted = |meters: Arc<Meters>| meters.misses.get() <= account.misses;
        if incident.missed && account.meters.upgrade().is_some_and(is_counted) {
            return;
        }
        if self.latest.len() == LISTED {
            self.latest.pop_front();
        }
        self.latest.push_back((account.name.clone(), incident.clone()));
        self.count((incident.task, incident.cause, incident.missed), 1, Some(incident));
    }

    /// Counts as unknown the misses whose events were lost. Every event from before the last call
    /// must have been applied since. `unjudged` is how many of a task's misses wait for their cause.
    pub(super) fn count_unseen(&mut self, unjudged: impl Fn(&Self, usize) -> u64) {
        for id in Vec::from_iter(self.accounts.keys().copied()) {
            let Some(account) = self.accounts.get_mut(&id) else { continue };
            let now = account.meters.upgrade().map_or(0, |meters| meters.misses.get());
            let before = std::mem::replace(&mut account.counted_by_engine, now);
            let open = before.saturating_sub(account.misses);
            if open > 0
                && let unseen @ 1.. = open.saturating_sub(unjudged(self, id))
            {
                self.count((id, Cause::Unknown, true), unseen, None);
            }
        }
    }

    fn count(&mut self, key: (usize, Cause, bool), number: u64, latest: Option<IncidentRecord>) {
        let (id, cause, missed) = key;
        let Some(account) = self.accounts.get_mut(&id) else { return };
        let (misses, broken_bounds) = if missed { (number, 0) } else { (0, number) };
        account.misses += misses;
        self.entered += number;
        let count = CauseCount { cause, misses: 0, broken_bounds: 0 };
        let none = || Lateness { task: account.name.clone(), count, latest: None };
        let tallies = [
            account.causes.entry(cause).or_insert_with(none),
            self.news.entry(key).or_insert_with(none),
        ];
        for tally in tallies {
            tally.count.misses += misses;
            tally.count.broken_bounds += broken_bounds;
            tally.latest = latest.clone().or(tally.latest.take());
        }
    }

    pub(super) fn take_news(&mut self) -> Vec<Lateness> {
        std::mem::take(&mut self.news).into_values().collect()
    }

    pub(super) fn causes(&self, lost_events: u64) -> Causes {
        let tallies = self.accounts.values().flat_map(|account| account.causes.values());
        let own = tallies.filter_map(|each| Some((each.task.clone(), each.latest.clone()?)));
        let mut incidents: Vec<_> = own.chain(self.latest.iter().cloned()).collect();
        incidents.sort_by_key(|(_, incident)| (incident.release_ns, incident.task, incident.job));
        incidents.dedup_by_key(|(_, incident)| (incident.task, incident.job));
        let counts = self
            .accounts
            .iter()
            .map(|(&id, account)| (id, account.causes.values().map(|each| each.count).collect()));
        Causes {
            counts: counts.collect(),
            unlisted_incidents: self.entered - incidents.len() as u64,
            incidents,
            lost_events,
        }
    }
}
