//! Taking the executor's own [`History`] through a story, and making the releases that it allows.

use std::collections::HashMap;
use std::time::Duration;

use dagrt::analysis::history::{self, Arrival, Change, History, Releaser, Sooner};
use dagrt::model::{Dag, Node, Placement, Task, TaskId};

use super::modes::{Mode, Modes};
use super::quiet::QuietInstants;
use super::story::{Manner, News, Step, Story};
use crate::study::falsifier::behaviour::{Excess, Script};
use crate::study::falsifier::machine::Machine;
use crate::study::parallel;

/// The most releases of a version in one go. A sporadic task is free to pause after that.
const MOST_JOBS: usize = 24;
/// A pause in which a task is silent is longer by this many of the longest periods.
const SILENCE: f64 = 3.0;
/// More changes than the history keeps apart.
const FLURRY: u32 = 20;
const NANOSECOND: Duration = Duration::from_nanos(1);

pub struct Version {
    pub task: Task,
    pub placement: Option<Placement>,
    pub place: usize,
    pub releases: Vec<Duration>,
    /// The earliest that its next release can come, while it has any.
    next_at: Option<Duration>,
    replaces: Option<TaskId>,
}

/// The bounds that are published from some time on.
pub type Promises = (Duration, HashMap<TaskId, Option<Duration>>);

pub struct Timeline<'a> {
    pub story: &'a Story,
    modes: &'a Modes,
    pub versions: Vec<Version>,
    pub promises: Vec<Promises>,
    pub changes: u64,
    /// The control: a change is made at once if the new set passes the test.
    frees_at_once: bool,
    /// The version that has each place.
    running: Vec<Option<TaskId>>,
    now: Duration,
    latest_start: Duration,
}

impl<'a> Timeline<'a> {
    pub fn new(story: &'a Story, modes: &'a Modes, frees_at_once: bool) -> Self {
        let mut timeline = Self {
            story,
            modes,
            versions: Vec::new(),
            promises: Vec::new(),
            changes: 0,
            frees_at_once,
            running: vec![None; story.places.len()],
            now: Duration::ZERO,
            latest_start: Duration::ZERO,
        };
        let mut history = History::new(modes.admission.clone());
        timeline.go_to(&mut history, &modes.all[0], Manner::Replace, Duration::ZERO);
        timeline.changes = 0;
        // The tiny task is shorter than any overhead.
        let mut flurry = story.flurry.filter(|_| modes.is_ideal());
        for (step, mode) in story.steps.iter().zip(modes.all.iter().cycle().skip(1)) {
            let unit = timeline.longest_period();
            timeline.take(step, &mut history, mode, unit);
            if let Some(pause) = flurry.take() {
                timeline.pass_to(timeline.now + unit.mul_f64(pause));
                timeline.make_flurry(&mut history, mode, unit);
            }
        }
        timeline.make_last_releases();
        timeline
    }

    fn take(&mut self, step: &Step, history: &mut History, mode: &Mode, unit: Duration) {
        let silent = step.silent.and_then(|place| self.running[place]).map(TaskId::index);
        let held = silent.map(|index| (index, self.versions[index].next_at.take()));
        let pause = step.pause + if silent.is_some() { SILENCE } else { 0.0 };
        self.pass_to(self.now + unit.mul_f64(pause));
        let followed = step.follows.and_then(|place| self.running[place]);
        if let Some(at) = followed.and_then(|id| self.versions[id.index()].next_at) {
            self.pass_to(self.now.max(at));
        }
        let lag = unit.mul_f64(step.lag);
        if let Some((index, next_at)) = held {
            self.versions[index].next_at = next_at.max(Some(self.now + lag.max(NANOSECOND)));
        }
        self.go_to(history, mode, step.manner, lag);
        if let Some(share) = step.look.filter(|_| self.latest_start > self.now) {
            self.pass_to(self.now + (self.latest_start - self.now).mul_f64(share));
            self.tell(history);
        }
    }

    /// Each version of the tiny task has a release, and none covers the one before.
    fn make_flurry(&mut self, history: &mut History, mode: &Mode, unit: Duration) {
        let step = unit / 2000;
        for round in (0..=FLURRY).rev() {
            let mut dag = Dag::builder();
            dag.node(Node::new("tiny", NANOSECOND));
            let task = |dag| Task::new("tiny", dag, step - step / 100 * round).ok();
            let tiny = dag.build().ok().and_then(task).filter(|_| round > 0);
            let mode = mode.iter().cloned().chain([tiny]).collect();
            self.go_to(history, &mode, Manner::Replace, Duration::ZERO);
            self.pass_to(self.now + step);
        }
    }

    pub fn tasks(&self) -> Vec<Task> {
        self.versions.iter().map(|version| version.task.clone()).collect()
    }

    pub fn machine(&self, contains: bool) -> Machine {
        let placements = self.versions.iter().map(|version| version.placement.clone()).collect();
        Machine { cores: self.modes.cores, placements, overheads: self.modes.overheads, contains }
    }

    pub fn is_faulty(&self, version: &Version) -> bool {
        self.story.faulty.is_some_and(|(place, _)| place == version.place)
    }

    pub fn script(&self) -> Script {
        let place = |version: &Version| &self.story.places[version.place];
        let excess = |version: &Version| match self.story.faulty {
            Some((_, seed)) if self.is_faulty(version) => Some(Excess::Faulty(seed)),
            _ => place(version).excess,
        };
        Script {
            order: self.story.order,
            releases: self.versions.iter().map(|version| version.releases.clone()).collect(),
            early: self.versions.iter().map(|version| place(version).early).collect(),
            excesses: self.versions.iter().map(excess).collect(),
        }
    }

    fn longest_period(&self) -> Duration {
        let period = |id: &TaskId| self.versions[id.index()].task.period();
        self.running.iter().flatten().map(period).max().unwrap_or_default()
    }

    fn go_to(&mut self, history: &mut History, mode: &Mode, manner: Manner, lag: Duration) {
        let (mut change, mut places) = (Change::default(), Vec::new());
        for (place, wanted) in mode.iter().enumerate() {
            let old = self.running[place];
            if old.map(|id| &self.versions[id.index()].task) == wanted.as_ref() {
                continue;
            }
            let replaces = old.filter(|_| wanted.is_some() && manner == Manner::Replace);
            match old.filter(|_| replaces.is_none()) {
                Some(id) if manner == Manner::RemoveThenAdd => history.end(id, self.stop(id)),
                removed => change.removed.extend(removed),
            }
            if let Some(task) = wanted.clone() {
                let id = history::id(self.versions.len() + places.len());
                change.arrivals.push(Arrival { id, task, replaces });
                places.push(place);
            }
        }
        self.tell(history);
        if self.frees_at_once {
            *history = self.without_its_past(&mut change);
        }

        let last_release = |id: TaskId| self.versions[id.index()].releases.last().copied();
        let Ok(plan) = history.plan(change, self.now, &last_release, false) else { return };
        self.pass_to(self.now + lag);
        for (Arrival { id, task, replaces }, place) in plan.change().arrivals.iter().zip(places) {
            self.versions.push(Version {
                task: task.clone(),
                placement: plan.placement(*id).cloned(),
                place,
                releases: Vec::new(),
                next_at: None,
                replaces: *replaces,
            });
            self.running[place] = Some(*id);
        }
        history.carry_out(plan, self);
        self.promises.push((self.now, history.bounds()));
        self.changes += 1;
    }

    /// Tells the history which versions have drained, and of quiet instants, and makes the starts that
    /// it brings forward.
    fn tell(&mut self, history: &mut History) {
        let news = self.story.news;
        let seen = (news != News::Nothing).then(|| QuietInstants::until(self, self.now));
        for (index, version) in self.versions.iter().enumerate().filter(|it| it.1.next_at.is_none())
        {
            let end =
                version.releases.last().map(|&last| last + version.task.scheduling_deadline());
            let forgotten_at = match &seen {
                Some(seen) => {
                    let noticed = |&last| last + self.modes.overheads.release_jitter();
                    let is_noticed = version.releases.last().map(noticed) <= Some(self.now);
                    seen.forgotten_at[index].filter(|_| is_noticed)
                }
                None => (end <= Some(self.now)).then_some(u64::MAX),
            };
            let never = |at| if news == News::Drains { u64::MAX } else { at };
            let forgotten_at = forgotten_at.map(never);
            forgotten_at.into_iter().for_each(|at| history.drain(history::id(index), at));
        }
        let seen = seen.filter(|_| news == News::DrainsAndQuietInstants);
        if history.advance(self.now, seen.map_or(0, |seen| seen.count)).is_some() {
            self.promises.push((self.now, history.bounds()));
        }
        if let Some(Sooner { ids, start, .. }) = history.bring_forward(self.now) {
            self.promises.push((self.now, history.bounds()));
            ids.into_iter().for_each(|id| self.bring_forward(id, start));
            self.latest_start = start;
        }
    }

    fn bring_forward(&mut self, id: TaskId, start: Duration) {
        let (mut first, mut older) = (start, self.versions[id.index()].replaces);
        if let Some(old) = older {
            self.versions[old.index()].releases.retain(|&at| at < start || at <= self.now);
        }
        while let Some(Version { task, releases, replaces, .. }) =
            older.map(|old| &self.versions[old.index()])
        {
            first = first.max(releases.last().map_or(start, |&last| last + task.period()));
            older = *replaces;
        }
        let next_at = &mut self.versions[id.index()].next_at;
        *next_at = (*next_at).min(Some(first));
    }

    /// For the control: stops what `change` ends, and returns a history that has never heard of it.
    fn without_its_past(&mut self, change: &mut Change) -> History {
        let replaced = change.arrivals.iter_mut().filter_map(|arrival| arrival.replaces.take());
        replaced.chain(change.removed.drain(..)).for_each(|id| _ = self.stop(id));
        let arrival = |&id: &TaskId| {
            let Version { task, placement, .. } = &self.versions[id.index()];
            let task = placement.iter().cloned().fold(task.clone(), Task::with_proposal);
            Arrival { id, task, replaces: None }
        };
        let arrivals = self.running.iter().flatten().map(arrival).collect();
        let mut history = History::new(self.modes.admission.clone());
        if let Ok(plan) =
            history.plan(Change { removed: Vec::new(), arrivals }, self.now, &|_| None, true)
        {
            history.carry_out(plan, self);
        }
        history
    }

    fn pass_to(&mut self, now: Duration) {
        self.now = now;
        (0..self.versions.len()).for_each(|index| self.release_before(index, now + NANOSECOND));
    }

    fn release_before(&mut self, index: usize, end: Duration) {
        let Version { task, place, releases, next_at: Some(next_at), .. } =
            &mut self.versions[index]
        else {
            return;
        };
        let (share, seed) = self.story.places[*place].gaps;
        // Of a long stretch only the end is busy, since that is what a change can collide with.
        *next_at = end.saturating_sub(task.period() * MOST_JOBS as u32).max(*next_at);
        while *next_at < end {
            releases.push(*next_at);
            let mut rng = parallel::rng(seed, releases.len() as u64);
            let gap = if rng.f64() < share { rng.f64().powi(2) } else { 0.0 };
            *next_at += task.period() + task.period().mul_f64(gap);
        }
    }

    fn make_last_releases(&mut self) {
        let begun = self.now.max(self.latest_start);
        let anchor = begun + self.longest_period().mul_f64(self.story.anchor);
        for (place, id) in self.running.clone().into_iter().enumerate() {
            let Some(index) = id.map(TaskId::index) else { continue };
            let Some(lead) = self.story.places[place].lead else {
                self.release_before(index, begun);
                self.release_before(index, anchor + NANOSECOND);
                continue;
            };
            let Version { task, releases, next_at, .. } = &mut self.versions[index];
            let last = anchor.checked_sub(task.scheduling_deadline() + task.period().mul_f64(lead));
            let backward = std::iter::successors(last, |at| at.checked_sub(task.period()));
            let known = releases.len();
            releases.extend(backward.take_while(|at| Some(*at) >= *next_at).take(2 * MOST_JOBS));
            releases[known..].reverse();
        }
    }
}

impl Releaser for Timeline<'_> {
    fn stop(&mut self, id: TaskId) -> Option<Duration> {
        let version = &mut self.versions[id.index()];
        self.running[version.place].take_if(|running| *running == id);
        version.next_at = None;
        version.releases.last().copied()
    }

    fn hand_over(&mut self, old: TaskId, new: TaskId, at: Duration) -> Option<Duration> {
        let at = at.max(self.now);
        self.release_before(old.index(), at);
        self.versions[new.index()].next_at = self.versions[old.index()].next_at.max(Some(at));
        self.latest_start = self.latest_start.max(at);
        self.stop(old)
    }

    fn start(&mut self, ids: &[TaskId], at: Duration) {
        let at = at.max(self.now);
        for id in ids {
            let version = &mut self.versions[id.index()];
            let offset = if at.is_zero() { self.story.places[version.place].offset } else { 0.0 };
            version.next_at.get_or_insert(at + version.task.period().mul_f64(offset));
            self.latest_start = self.latest_start.max(at);
        }
    }
}
