//! The bounds of chains and pipelines, from those of the versions that there are. A change works on a
//! copy, and nobody sees that until it is [published](Flows::publish).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::analysis::ChainBounds;
use crate::analysis::chains::{Hop, Member, Promise, Times, looser};
use crate::code::ports::{Ports, belt, legs};
use crate::executor::chain_handle::{ChainHandle, ChainState};
use crate::metrics::Ages;
use crate::model::{Arrivals, Chain, Channel, Nanos, Route, Task, TaskId, WiringError, routes};
use crate::text::escaped;
use crate::units::rounded;

/// One version of a whole task.
pub(super) struct Version<'a> {
    pub(super) id: TaskId,
    /// Each with its response bound.
    pub(super) stages: Vec<(&'a Task, Option<Duration>)>,
    /// The same for versions whose offsets count from one start.
    pub(super) start: u64,
    /// When that is, or zero until the change has been made.
    pub(super) starts_at: Nanos,
    /// Otherwise it has been replaced, and may have dag-jobs yet.
    pub(super) is_running: bool,
}

impl<'a> Version<'a> {
    fn task(&self) -> &'a Task {
        self.stages[0].0.whole()
    }
}

#[derive(Clone)]
struct Flow {
    state: ChainState,
    links: Vec<Channel>,
    /// The channel of its arrivals.
    inlet: Option<String>,
    /// The versions with which it began. Older ones carry none of its data.
    since: Vec<TaskId>,
    /// When the last of those has started that data could have had to wait for.
    began: Nanos,
    handle: ChainHandle,
}

#[derive(Clone, Default)]
pub(super) struct Flows {
    chains: Vec<Flow>,
    pipelines: HashMap<String, Promise>,
    /// Why a deadline of one of them is not proven.
    pub(super) breach: Option<String>,
}

/// The versions of each running task, oldest first.
type ByName<'a> = HashMap<&'a str, Vec<&'a Version<'a>>>;

impl Flows {
    pub(super) fn is_empty(&self) -> bool {
        self.chains.is_empty() && self.pipelines.is_empty()
    }

    /// In the place of the one with its name, if there is one.
    pub(super) fn put(&mut self, chain: &Chain) {
        match self.chains.iter_mut().find(|it| it.state.chain.name() == chain.name()) {
            Some(flow) => {
                flow.since.retain(|_| flow.state.chain.tasks() == chain.tasks());
                flow.state.chain = chain.clone();
            }
            None => {
                let (promise, ages) = (Promise::default(), Arc::new(Ages::new(None)));
                let lacks = chain.tasks().first().cloned();
                let state = ChainState { chain: chain.clone(), promise, ages, lacks };
                let handle = ChainHandle(Arc::new(Mutex::new(state.clone())));
                self.chains.push(Flow {
                    state,
                    links: Vec::new(),
                    inlet: None,
                    since: Vec::new(),
                    began: Nanos::ZERO,
                    handle,
                });
            }
        }
    }

    pub(super) fn remove(&mut self, name: &str) -> bool {
        self.chains.extract_if(.., |it| it.state.chain.name() == name).map(Flow::end).count() > 0
    }

    /// Whether the task with this name is a pipeline or part of a chain.
    pub(super) fn has(&self, name: &str) -> bool {
        self.pipelines.contains_key(name) || self.chains.iter().any(|it| it.has(name))
    }

    /// Stops measuring the chains through a task that is about to end, or all of them.
    pub(super) fn close(&self, name: Option<&str>) {
        let chains = self.chains.iter().filter(|it| name.is_none_or(|name| it.has(name)));
        chains.for_each(|flow| flow.state.ages.close());
    }

    /// Checks the running ones among `versions` against each other, and works out the bounds.
    pub(super) fn update(&mut self, versions: &[Version], now: Nanos) -> Result<(), WiringError> {
        let mut by_name = ByName::new();
        versions.iter().for_each(|it| by_name.entry(it.task().name()).or_default().push(it));
        by_name.retain(|_, all| all.last().is_some_and(|newest| newest.is_running));
        let running = Vec::from_iter(versions.iter().filter(|it| it.is_running));
        for Flow { state, since, .. } in &mut self.chains {
            state.lacks =
                state.chain.tasks().iter().find(|it| !by_name.contains_key(&***it)).cloned();
            since.retain(|_| state.lacks.is_none());
        }
        let complete = self.chains.iter().filter(|it| it.state.lacks.is_none());
        let chains = Vec::from_iter(complete.map(|it| it.state.chain.clone()));
        let routes = routes(&Vec::from_iter(running.iter().map(|it| it.task().clone())), &chains)?;

        let (before, mut breaches) = (std::mem::take(&mut self.pipelines), Vec::new());
        for version in running.iter().filter(|it| it.stages.len() > 1) {
            let name = version.task().name();
            let promise = pipeline(before.get(name), &by_name[name], now);
            breaches.extend(pipeline_breach(version, &promise, now));
            self.pipelines.insert(name.into(), promise);
        }
        let complete = self.chains.iter_mut().filter(|it| it.state.lacks.is_none());
        for (flow, route) in complete.zip(routes) {
            breaches.extend(flow.update(route, &by_name, &self.pipelines, now));
        }
        self.breach = breaches.into_iter().next();
        Ok(())
    }

    pub(super) fn bounds(&self) -> Vec<ChainBounds> {
        self.chains.iter().map(|flow| flow.state.bounds()).collect()
    }

    pub(super) fn handle(&self, name: &str) -> Option<ChainHandle> {
        self.chains.iter().find(|it| it.state.chain.name() == name).map(|it| it.handle.clone())
    }

    pub(super) fn pipeline(&self, name: &str) -> Option<&Promise> {
        self.pipelines.get(name)
    }

    /// Has each running task, with the ports of its stages, carry the origins of its chains.
    pub(super) fn lay<'a>(&self, tasks: impl Iterator<Item = (&'a str, Vec<Arc<Ports>>)>) {
        for (name, stages) in tasks {
            let complete = self.chains.iter().filter(|it| it.state.lacks.is_none());
            let own = complete.filter_map(|Flow { state, links, .. }| {
                let at = state.chain.tasks().iter().position(|it| it == name)?;
                Some(legs::Way::new(&state.chain, links, at, &state.ages))
            });
            legs::lay(&stages, own);
        }
    }

    /// Returns the chains' handles, which show these bounds from now on.
    pub(super) fn publish(&self, now: Nanos) -> Vec<ChainHandle> {
        let publish = |Flow { state, handle, began, .. }: &Flow| {
            let (promise, settled) = (&state.promise, state.promise.last_deadline().flatten());
            state.ages.set_deadlines([promise.deadline(now), settled], promise.settles_at());
            state.ages.ignore_before(*began);
            if state.lacks.is_some() {
                state.ages.close();
            }
            *handle.0.lock() = state.clone();
            handle.clone()
        };
        self.chains.iter().map(publish).collect()
    }
}

impl Flow {
    fn has(&self, name: &str) -> bool {
        self.state.chain.tasks().iter().any(|task| task == name)
    }

    fn end(self) {
        self.state.ages.close();
        self.handle.0.lock().promise = Promise::default();
    }

    /// Returns why its deadline is not proven.
    fn update(
        &mut self,
        route: Route,
        by_name: &ByName,
        pipelines: &HashMap<String, Promise>,
        now: Nanos,
    ) -> Option<String> {
        let (chain, links) = (self.state.chain.clone(), route.links);
        let all = Vec::from_iter(chain.tasks().iter().map(|name| &by_name[&**name]));
        let had_deadline =
            self.state.promise.last_deadline().flatten().and(chain.deadline()).is_some();
        let inlet = chain.arrivals().map(|it| it.channel().to_owned());
        let has_moved = self.links != links || self.inlet != inlet;
        let rerouted = (!self.since.is_empty() && has_moved && had_deadline).then(|| {
            format!(
                "the chain `{}` would pass through another channel, and lose the data that is under \
                 way. Remove the chain first, and add it again",
                escaped(chain.name())
            )
        });
        if self.since.is_empty() || has_moved {
            self.began = Nanos::ZERO;
            self.since = all.iter().map(|versions| versions[versions.len() - 1].id).collect();
            (self.state.promise, self.state.ages) = (Promise::default(), Arc::new(Ages::new(None)));
        }
        (self.links, self.inlet) = (links, inlet);
        let firsts =
            all.iter().zip(&self.since).filter_map(|(all, &id)| all.iter().find(|it| it.id == id));
        let apart = firsts.filter(|it| it.start != all[0][0].start || chain.arrivals().is_some());
        self.began = apart.map(|it| it.starts_at).fold(self.began, Nanos::max);
        let members = |(versions, since): (&&Vec<&Version>, &TaskId)| {
            let member = |it: &&Version<'_>| {
                let whole =
                    pipelines.get(it.task().name()).map(|it| it.times(now).age.map(Into::into));
                Some((it.id, whole.unwrap_or(it.stages[0].1)?))
            };
            versions.iter().filter(|it| it.id >= *since).map(member).collect::<Option<Vec<_>>>()
        };
        let Some(bounds) = all.iter().zip(&self.since).map(members).collect::<Option<Vec<_>>>()
        else {
            self.state.promise = Promise::default();
            return None;
        };
        let members: Vec<Vec<Member>> = (all.iter().zip(bounds))
            .map(|(versions, bounds)| {
                let own = versions[versions.len() - bounds.len()..].iter().zip(bounds);
                own.map(|(it, (_, response))| Member { task: it.task(), response, start: it.start })
                    .collect()
            })
            .collect();

        let is_changing = members.iter().any(|versions| versions.len() > 1);
        let deadline = passing_deadline(&self.state.promise, chain.deadline(), is_changing);
        self.state.promise =
            self.state.promise.then(joined(&members, &self.links, chain.arrivals()), deadline, now);
        let settled = || {
            let newest =
                Vec::from_iter(members.iter().map(|versions| versions[versions.len() - 1]));
            Times::of(&Hop::along(&newest, &self.links, chain.arrivals()))
        };
        rerouted.or(settled().breach(chain.name(), chain.deadline()?)).or_else(|| {
            let promise = &self.state.promise;
            let breach = promise.times(now).breach(chain.name(), promise.deadline(now)?)?;
            Some(format!("for data that meets both the old timing and the new, {breach}; or change less in one step"))
        })
    }
}

/// While old versions run, a new deadline does not bind them.
fn passing_deadline(
    promise: &Promise,
    new: Option<Duration>,
    is_changing: bool,
) -> Option<Duration> {
    promise.last_deadline().filter(|_| is_changing).map_or(new, |old| looser(old, new))
}

/// For each task in a row, a hop that stands for all its versions.
fn joined(members: &[Vec<Member>], links: &[Channel], arrivals: Option<&Arrivals>) -> Vec<Hop> {
    let hop = |(at, own): (usize, &Vec<Member>)| {
        let each = own.iter().flat_map(|&own| match at.checked_sub(1) {
            Some(at) => {
                members[at].iter().map(|&it| Hop::new(own, Some((it, links.get(at))))).collect()
            }
            None => vec![Hop::first(own, arrivals)],
        });
        each.reduce(|all, hop| all.join(&hop))
    };
    members.iter().enumerate().filter_map(hop).collect()
}

fn pipeline(before: Option<&Promise>, versions: &[&Version], now: Nanos) -> Promise {
    let (newest, before) = (versions[versions.len() - 1], before.cloned().unwrap_or_default());
    let stage = |at: usize| {
        let each = versions.iter().filter_map(|it| it.stages.get(at));
        each.map(|&(task, bound)| Some(Member { task, response: bound?, start: 0 })).collect()
    };
    let members: Option<Vec<Vec<Member>>> = (0..newest.stages.len()).map(stage).collect();
    let deadline = passing_deadline(&before, Some(newest.task().deadline()), versions.len() > 1);
    members
        .map(|members| before.then(joined(&members, &[], None), deadline, now))
        .unwrap_or_default()
}

fn pipeline_breach(newest: &Version, promise: &Promise, now: Nanos) -> Option<String> {
    let (time, deadline) = (Duration::from(promise.times(now).age?), promise.deadline(now)?);
    // New frames wait behind old ones, each in a place of its own.
    let room = newest.task().least_gap() * belt::places(newest.stages.len()) as u32;
    let limit = match (time > deadline, time >= room) {
        (true, _) => format!("is above its deadline of {}", rounded(deadline)),
        (_, true) => format!("would fill its buffers after {}", rounded(room)),
        _ => return None,
    };
    let (name, time) = (escaped(newest.task().name()), rounded(time));
    Some(format!(
        "during the change a frame of `{name}` can take {time}, which {limit}; change less in one step"
    ))
}
