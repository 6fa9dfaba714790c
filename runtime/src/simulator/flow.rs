//! Following data through a simulated schedule, along chains and pipelines.

use std::collections::VecDeque;
use std::time::Duration;

use super::followers::has;
use super::times::Times;
use crate::metrics::{Distribution, TaskStats};
use crate::model::{self, Chain, Channel, Task, WiringError};
use crate::trace_event::{TraceEvent, TraceKind};

/// Measures chains and pipelines in the events of a [`Simulator`](super::Simulator). A subtask reads
/// when it starts, and writes when it ends.
#[derive(Clone, Debug)]
pub struct Flow {
    stages: Vec<Task>,
    /// The chains, and then the pipelines.
    paths: Vec<Path>,
    chains: usize,
    /// For each stage, the paths through it, each with the leg.
    visits: Vec<Vec<(usize, usize)>>,
}

/// What a [`Flow`] has seen of one chain or pipeline.
#[derive(Clone, Debug)]
pub struct Path {
    name: String,
    deadline: Option<Duration>,
    legs: Vec<Leg>,
    ages: Times,
    total: Duration,
    misses: u64,
    /// The latest origin that has come through.
    seen: Option<Duration>,
    reaction: Option<Duration>,
    overflows: u64,
}

/// The way through one stage. Each `Duration` is an origin: a release of the first.
#[derive(Clone, Debug, Default)]
struct Leg {
    stage: usize,
    /// What it reads, unless it is the first or has frames.
    channel: Option<Channel>,
    /// What waits for it: the frames, a queue's samples, or the latest.
    waiting: VecDeque<Option<Duration>>,
    /// What its dag-job has, and how many samples of a queue that holds.
    taken: Option<(Option<Duration>, usize)>,
    carried: Option<Duration>,
    writers_done: usize,
}

impl Flow {
    /// For a simulation of `tasks`.
    ///
    /// # Errors
    ///
    /// If a chain does not lead through them.
    pub fn new(tasks: &[Task], chains: &[Chain]) -> Result<Self, WiringError> {
        let stages = model::stages(tasks);
        let wholes = model::wholes(&stages);
        let mut paths = Vec::new();
        if !chains.is_empty() {
            let tasks: Vec<Task> = wholes.iter().map(|it| it.0.clone()).collect();
            for (chain, route) in chains.iter().zip(model::routes(&tasks, chains)?) {
                let legs = route.tasks.iter().enumerate().flat_map(|(at, &task)| {
                    let (own, stages) = (wholes[task].1.clone(), &stages);
                    let (from, to) =
                        (at.checked_sub(1).map(|at| &route.links[at]), route.links.get(at));
                    let reads = |&it: &usize| {
                        stages[it].reads().any(|it| Some(it.name()) == from.map(Channel::name))
                    };
                    let writes = |&it: &usize| {
                        stages[it].writes().any(|it| Some(it.name()) == to.map(Channel::name))
                    };
                    let first = own.clone().find(reads).unwrap_or(own.start);
                    let last = own.clone().find(writes).unwrap_or(own.end - 1);
                    (first..=last)
                        .map(move |stage| Leg::new(stage, from.filter(|_| stage == first)))
                });
                paths.push(Path::new(chain.name(), chain.deadline(), legs.collect()));
            }
        }
        for (task, own) in wholes.into_iter().filter(|it| it.1.len() > 1) {
            let legs = own.map(|stage| Leg::new(stage, None)).collect();
            paths.push(Path::new(task.name(), Some(task.deadline()), legs));
        }
        let mut visits = vec![Vec::new(); stages.len()];
        for (index, path) in paths.iter().enumerate() {
            path.legs.iter().enumerate().for_each(|(at, leg)| visits[leg.stage].push((index, at)));
        }
        Ok(Self { stages, paths, chains: chains.len(), visits })
    }

    /// Call it with every event, in order.
    pub fn observe(&mut self, event: &TraceEvent) {
        let Some((stage, _)) = event.dag_job() else { return };
        for &(path, leg) in self.visits.get(stage.index()).into_iter().flatten() {
            self.paths[path].observe(leg, &self.stages[stage.index()], event);
        }
    }

    /// One for each chain, in their order.
    pub fn chains(&self) -> &[Path] {
        &self.paths[..self.chains]
    }

    /// One for each task that has several stages, in their order. Its ages are its frames' responses.
    pub fn pipelines(&self) -> &[Path] {
        &self.paths[self.chains..]
    }

    /// From the statistics of each stage to those of each of `tasks`.
    pub(crate) fn fold(&self, tasks: &[Task], stats: Vec<TaskStats>) -> Vec<TaskStats> {
        let (mut stats, mut at) = (stats.into_iter(), 0);
        let whole = |task: &Task| {
            let count = if task.pipeline().is_some() { task.stages().len() } else { 1 };
            let all = TaskStats::of_stages(stats.by_ref().take(count));
            let path = self.pipelines().iter().find(|it| count > 1 && it.legs[0].stage == at);
            at += count;
            let Some(Path { ages, total, misses, .. }) = path else { return all };
            let (response, since_firing) = (ages.distribution(), Distribution::default());
            TaskStats {
                jobs: response.count(),
                misses: *misses,
                total_response: *total,
                response,
                since_firing,
                ..all
            }
        };
        tasks.iter().map(whole).collect()
    }
}

impl Leg {
    fn new(stage: usize, channel: Option<&Channel>) -> Self {
        Self { stage, channel: channel.cloned(), ..Self::default() }
    }

    fn origin(&self) -> Option<Duration> {
        self.taken.and_then(|it| it.0)
    }

    fn take(&mut self, is_queue: bool) {
        let newest = self.waiting.back().copied().flatten();
        self.taken = Some((newest, if is_queue { self.waiting.drain(..).count() } else { 0 }));
        self.carried = newest.or(self.carried);
    }
}

impl Path {
    fn new(name: &str, deadline: Option<Duration>, legs: Vec<Leg>) -> Self {
        let (total, misses, seen, reaction, overflows) = Default::default();
        let ages = Times::new(1, 3);
        Self { name: name.into(), deadline, legs, ages, total, misses, seen, reaction, overflows }
    }

    /// The chain's name, or the task's.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The [ages](crate::analysis::ChainBounds::age) so far.
    pub fn ages(&self) -> Distribution {
        self.ages.distribution()
    }

    /// How many of those were above the deadline.
    pub fn misses(&self) -> u64 {
        self.misses
    }

    /// The longest [reaction time](crate::analysis::ChainBounds::reaction) so far.
    pub fn longest_reaction(&self) -> Option<Duration> {
        self.reaction
    }

    /// How many of its samples have found a queue full.
    pub fn overflows(&self) -> u64 {
        self.overflows
    }

    fn observe(&mut self, at: usize, task: &Task, event: &TraceEvent) {
        let (leg, rest) = self.legs[at..].split_first_mut().expect("it visits its own legs");
        match (event.kind(), rest.first_mut()) {
            (TraceKind::Release { nominal, .. }, _) if at == 0 => {
                leg.taken = Some((Some(nominal), 0))
            }
            (TraceKind::Release { .. }, _) if leg.channel.is_none() => {
                leg.taken = Some((leg.waiting.pop_front().flatten(), 0));
            }
            (TraceKind::Start { node, .. }, _) if leg.taken.is_none() => {
                let reads = task.dag().node(node).reads();
                if let Some(channel) = leg.channel.as_ref().filter(|it| has(reads, it.name())) {
                    leg.take(channel.queue().is_some());
                }
            }
            (
                TraceKind::Finish { node, .. },
                Some(Leg { channel: Some(channel), waiting, taken, .. }),
            ) if has(task.dag().node(node).writes(), channel.name()) => {
                leg.writers_done += 1;
                let writers = task.writes().filter(|it| it.name() == channel.name()).count();
                let samples = if channel.queue().is_some() { writers } else { 1 };
                for _ in 0..if leg.writers_done == writers { samples } else { 0 } {
                    let in_use = waiting.len() + taken.map_or(0, |it| it.1);
                    match channel.queue() {
                        Some(capacity) if in_use >= capacity => self.overflows += 1,
                        Some(_) => waiting.push_back(leg.origin().or(leg.carried)),
                        None => *waiting = [leg.origin().or(leg.carried)].into(),
                    }
                }
            }
            (TraceKind::Complete { .. }, next) => {
                let (origin, carried) = (leg.origin(), leg.carried);
                (leg.taken, leg.writers_done) = (None, 0);
                match next {
                    Some(next) if next.channel.is_none() => {
                        next.waiting.push_back(origin.or(carried))
                    }
                    Some(_) => {}
                    None => origin.into_iter().for_each(|origin| self.record(origin, event.time())),
                }
            }
            _ => {}
        }
    }

    fn record(&mut self, origin: Duration, now: Duration) {
        self.ages.record(now - origin);
        self.total = self.total.saturating_add(now - origin);
        self.misses += u64::from(self.deadline.is_some_and(|deadline| now - origin > deadline));
        // What changed just after the origin before has not been seen until now.
        if let Some(before) = self.seen.replace(origin).filter(|&before| before < origin) {
            self.reaction = self.reaction.max(Some(now - before));
        }
    }
}
