//! How channels join tasks: what a set must keep to, and the way that a chain takes through it.

use std::collections::{HashMap, HashSet};

use super::{Arrivals, Chain, Channel, Dag, Node, Release, Task, limits};
use crate::text::escaped;

/// Why tasks, their channels and their chains do not fit together.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} `{}`: {}", if *.is_of_chain { "chain" } else { "task" }, escaped(.name), escaped(.cause))]
pub struct WiringError {
    pub(crate) is_of_chain: bool,
    pub(crate) name: String,
    pub(crate) cause: String,
}

impl WiringError {
    pub(crate) fn of_task(task: &Task, cause: String) -> Self {
        Self { is_of_chain: false, name: task.name().into(), cause }
    }

    pub(crate) fn of_chain(chain: &Chain, cause: String) -> Self {
        Self { is_of_chain: true, name: chain.name().into(), cause }
    }
}

/// A chain in a set of tasks.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    /// Positions in the set.
    pub(crate) tasks: Vec<usize>,
    /// From each task to the next.
    pub(crate) links: Vec<Channel>,
}

impl Task {
    /// The channels that its subtasks read, each as often as it is read.
    pub fn reads(&self) -> impl Iterator<Item = &Channel> {
        self.dag().nodes().iter().flat_map(Node::reads)
    }

    /// The same for those that they write.
    pub fn writes(&self) -> impl Iterator<Item = &Channel> {
        self.dag().nodes().iter().flat_map(Node::writes)
    }

    /// Whether it has a channel, a pipeline or a release to check.
    pub(crate) fn is_wired(&self) -> bool {
        let is_plain = self.pipeline().is_none() && *self.release() == Release::Clock;
        !is_plain
            || self.longest_gap().is_some()
            || self.reads().chain(self.writes()).next().is_some()
    }

    /// What a task must keep to by itself.
    pub(crate) fn check_wiring(&self) -> Result<(), WiringError> {
        let fail = |cause: String| Err(WiringError::of_task(self, cause));
        if self.handles().is_some() && *self.release() != Release::Clock {
            return fail("it is a handler, and cannot have a `release` too".into());
        }
        if self.longest_gap().is_some_and(|gap| gap < self.period()) {
            return fail("its `longest_gap` is shorter than its period; raise it".into());
        }
        if let Some(name) = self.release().channel()
            && !self.reads().any(|it| it.name() == name)
        {
            return fail(format!("`{name}` releases it, but no subtask reads that; add `reads`"));
        }
        let Some(cut) = self.cut() else { return Ok(()) };
        let in_stages = || self.dag().nodes().iter().zip(cut.iter().copied());
        if let Some(name) = self.release().channel()
            && !in_stages().any(|(it, at)| at == 0 && it.reads().iter().any(|it| it.name() == name))
        {
            return fail(format!("`{name}` releases it, so its first stage must read that"));
        }
        let mut on_thread = in_stages().filter(|(node, _)| node.same_thread());
        if let Some((first, stage)) = on_thread.next()
            && let Some((other, _)) = on_thread.find(|it| it.1 != stage)
        {
            let (first, other) = (first.name(), other.name());
            return fail(format!(
                "`{first}` and `{other}` ask for the same thread, but are in different stages, \
                 which run at once"
            ));
        }
        check_ends(&self.stages())
    }
}

/// The channels that `tasks` use, each once, in order of appearance.
pub fn channels(tasks: &[Task]) -> Vec<&Channel> {
    let mut seen = HashSet::new();
    let all = tasks.iter().flat_map(|task| task.writes().chain(task.reads()));
    all.filter(|channel| seen.insert(channel.name())).collect()
}

/// Checks `tasks`, and finds the route of each of `chains`.
pub(crate) fn routes(tasks: &[Task], chains: &[Chain]) -> Result<Vec<Route>, WiringError> {
    tasks.iter().try_for_each(Task::check_wiring)?;
    check_ends(tasks)?;
    check_stage_names(tasks)?;
    if chains.is_empty() {
        return Ok(Vec::new());
    }
    let positions = HashMap::from_iter(tasks.iter().map(Task::name).zip(0..));
    let (mut routes, mut names, mut through) = (Vec::new(), HashMap::new(), HashMap::new());
    for chain in chains {
        let fail = |cause| WiringError::of_chain(chain, cause);
        if names.insert(chain.name(), ()).is_some() {
            return Err(fail("another chain has this name; rename one".into()));
        }
        let route = route(tasks, &positions, chain).map_err(fail)?;
        for &task in &route.tasks {
            if *through.entry(task).and_modify(|it| *it += 1).or_insert(1) > limits::CHAINS_A_TASK {
                let (most, name) = (limits::CHAINS_A_TASK, tasks[task].name());
                return Err(fail(format!("at most {most} chains can lead through `{name}`")));
            }
        }
        routes.push(route);
    }
    Ok(routes)
}

fn check_stage_names(tasks: &[Task]) -> Result<(), WiringError> {
    let pipelines = tasks.iter().filter(|task| task.pipeline().is_some());
    let stages = pipelines.flat_map(Task::stages).filter(|it| it.stage().is_some());
    let names: HashSet<String> = stages.map(|stage| stage.name().into()).collect();
    tasks.iter().find(|task| names.contains(task.name())).map_or(Ok(()), |task| {
        Err(WiringError::of_task(task, "a stage of a pipeline has this name; rename one".into()))
    })
}

/// Each channel is of one kind and has one writer, and each queue has one reader.
fn check_ends(tasks: &[Task]) -> Result<(), WiringError> {
    let (mut kinds, mut writers, mut readers) = (HashMap::new(), HashMap::new(), HashMap::new());
    for (index, task) in tasks.iter().enumerate() {
        let fail = |cause: String| Err(WiringError::of_task(task, cause));
        for channel in task.reads().chain(task.writes()) {
            let (queue, first) = *kinds.entry(channel.name()).or_insert((channel.queue(), index));
            if queue != channel.queue() {
                let (name, other) = (channel.name(), tasks[first].name());
                return fail(format!("its channel `{name}` has another `queue` in `{other}`"));
            }
        }
        for name in task.writes().map(Channel::name) {
            let first = *writers.entry(name).or_insert(index);
            if first != index {
                let other = tasks[first].name();
                return fail(format!(
                    "it writes `{name}`, as `{other}` does, and a channel has one writer; give \
                     each a channel of its own"
                ));
            }
        }
        for name in task.reads().filter(|it| it.queue().is_some()).map(Channel::name) {
            let first = *readers.entry(name).or_insert(index);
            if first != index {
                let other = tasks[first].name();
                return fail(format!(
                    "it reads `{name}`, as `{other}` does, and a queue has one reader; give each a \
                     queue of its own"
                ));
            }
        }
    }
    Ok(())
}

fn route(tasks: &[Task], positions: &HashMap<&str, usize>, chain: &Chain) -> Result<Route, String> {
    let find = |name: &String| {
        positions.get(&**name).copied().ok_or_else(|| format!("there is no task `{name}`"))
    };
    let members = chain.tasks().iter().map(find).collect::<Result<Vec<_>, _>>()?;
    // For each channel by which the data can reach the task so far, the best way there.
    let mut ways = vec![Vec::from_iter(inlet(&tasks[members[0]], chain)?)];
    let before_first = ways[0].len();
    for pair in members.windows(2) {
        let (from, to) = (&tasks[pair[0]], &tasks[pair[1]]);
        let is_written = |it: &&Channel| from.writes().any(|own| own.name() == it.name());
        let mut links: Vec<&Channel> = to.reads().filter(is_written).collect();
        let releases = |it: &Channel| to.release().channel() == Some(it.name());
        links.sort_by_key(|&it| (!releases(it), it.queue().is_some(), it.name()));
        links.dedup();
        let (name, next) = (from.name(), to.name());
        let best = links.first().ok_or_else(|| {
            format!("`{next}` reads no channel that `{name}` writes; add `writes` and `reads`")
        })?;
        let extend = |&link: &&Channel| {
            let leads_on = |way: &&Vec<_>| way.last().is_none_or(|it| flows(from.dag(), it, link));
            Some([&ways.iter().find(leads_on)?[..], std::slice::from_ref(link)].concat())
        };
        let longer: Vec<_> = links.iter().filter_map(extend).collect();
        if let (true, Some(read)) = (longer.is_empty(), ways[0].last()) {
            let (read, written) = (read.name(), best.name());
            return Err(format!(
                "in `{name}`, no subtask that writes `{written}` comes after one that reads \
                 `{read}`; add it to `after`"
            ));
        }
        ways = longer;
    }
    Ok(Route { tasks: members, links: ways[0].split_off(before_first) })
}

/// The channel of the chain's arrivals, if it has any.
fn inlet(first: &Task, chain: &Chain) -> Result<Option<Channel>, String> {
    let Some(name) = chain.arrivals().map(Arrivals::channel) else { return Ok(None) };
    let channel = first.reads().find(|it| it.name() == name).ok_or_else(|| {
        format!("its arrivals are in `{name}`, which `{}` does not read; add `reads`", first.name())
    });
    channel.cloned().map(Some)
}

/// Whether what one dag-job reads from `read` can reach `written` in that same dag-job.
fn flows(dag: &Dag, read: &Channel, written: &Channel) -> bool {
    let has = |all: &[Channel], one: &Channel| all.iter().any(|it| it.name() == one.name());
    let mut has_it = vec![false; dag.nodes().len()];
    dag.topological_order().iter().any(|&id| {
        let is_passed = dag.predecessors(id).iter().any(|before| has_it[before.index()]);
        has_it[id.index()] = is_passed || has(dag.node(id).reads(), read);
        has_it[id.index()] && has(dag.node(id).writes(), written)
    })
}
