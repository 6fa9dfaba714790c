//! A verdict on whole tasks and their chains, from one on the tasks that are scheduled.

use std::time::Duration;

use super::chains::{ChainBounds, Hop, Member, Times};
use super::charged::wcet;
use super::exact::Ratio;
use super::{Admission, Rejection, Test, Verdict};
use crate::model::{Chain, Policy, Route, Task, routes, stages};

impl Admission {
    /// The verdict on `tasks`, with a response bound for each and bounds for each
    /// [chain](Self::chains), or the reason for the rejection.
    pub fn check(&self, tasks: &[Task]) -> Verdict {
        let routes = routes(tasks, &self.chains);
        if routes.is_ok() && self.is_plain(tasks) {
            return self.check_stages(tasks);
        }
        let scheduled = stages(tasks);
        let verdict = self.check_stages(&scheduled).of_wholes(tasks.iter().map(Task::stage_count));
        let routes = match routes {
            Ok(routes) => routes,
            Err(error) => return verdict.rejected_because(error.to_string()),
        };
        let bounds = |(chain, route)| {
            let times = hops(tasks, chain, route, &verdict).map(|hops| Times::of(&hops));
            (ChainBounds::new(chain, times.clone().unwrap_or_default()), times)
        };
        let (bounds, times): (Vec<_>, Vec<_>) = self.chains.iter().zip(&routes).map(bounds).unzip();
        let breach = |(chain, times): (&Chain, Option<Times>)| {
            times?.breach(chain.name(), chain.deadline()?)
        };
        let breach = self.chains.iter().zip(times).find_map(breach);
        let verdict =
            breach.into_iter().fold(verdict.with_chains(bounds), Verdict::rejected_because);
        verdict.map_rejection(|rejection: Rejection| rejection.about(tasks.to_vec(), false))
    }

    /// Whether [`check`](Self::check) admits `tasks`, without the cost of bounds or reasons.
    pub fn admits(&self, tasks: &[Task]) -> bool {
        self.probe(tasks, Ratio::ONE, u64::MAX).0
    }

    /// Whether `tasks` are admitted with their WCETs scaled, and the steps that the searches took.
    /// The search for lanes gives up once it has taken `patience` steps.
    pub(super) fn probe(&self, tasks: &[Task], scale: Ratio, patience: u64) -> (bool, u64) {
        if self.is_plain(tasks) {
            let (admitted, steps) = self.probe_stages(tasks, scale, patience);
            return (admitted && routes(tasks, &[]).is_ok(), steps);
        }
        // Other WCETs can give a pipeline other stages.
        let scaled = |task: &Task| {
            let longer = |_, node: &_| Duration::from_nanos(wcet(node, scale));
            let dag = task.dag().map_nodes(|id, node| node.clone().with_wcet(longer(id, node)));
            Some(task.clone().with_dag(dag.ok()?))
        };
        let Some(tasks) = tasks.iter().map(scaled).collect::<Option<Vec<_>>>() else {
            return (false, 0);
        };
        let (admitted, steps) = self.probe_stages(&stages(&tasks), Ratio::ONE, patience);
        let needs_bounds = self.chains.iter().any(|chain| chain.deadline().is_some());
        match needs_bounds && admitted {
            true => (self.check(&tasks).admitted(), 2 * steps + BOUNDING),
            false => (admitted && routes(&tasks, &self.chains).is_ok(), steps),
        }
    }

    /// Under global EDF, what [`Verdict::admitted_by`] would be.
    pub(super) fn cheapest_test(&self, tasks: &[Task]) -> Option<Test> {
        debug_assert_eq!(self.policy, Policy::Global);
        match self.is_plain(tasks) {
            true => self.decide(tasks, Ratio::ONE).0,
            false => self.check(tasks).admitted_by(),
        }
    }

    fn is_plain(&self, tasks: &[Task]) -> bool {
        self.chains.is_empty() && tasks.iter().all(|task| task.pipeline().is_none())
    }
}

/// The steps that the bounds of a set and of its chains are taken to be worth.
const BOUNDING: u64 = 20_000;

/// `None` if the set is rejected. All of `tasks` have one start.
fn hops(tasks: &[Task], chain: &Chain, route: &Route, verdict: &Verdict) -> Option<Vec<Hop>> {
    let member = |&index: &usize| {
        Some(Member { task: &tasks[index], response: verdict.response_bound(index)?, start: 0 })
    };
    let members = route.tasks.iter().map(member).collect::<Option<Vec<_>>>()?;
    Some(Hop::along(&members, &route.links, chain.arrivals()))
}
