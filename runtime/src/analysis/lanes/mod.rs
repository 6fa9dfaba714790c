//! Admission under [lanes](crate::model::Policy::Lanes): a search proposes a placement for each
//! task, and an exact [test] decides. `docs/proofs/lanes.md` has the arguments.

mod attempt;
mod bounds;
mod costs;
pub(super) mod crossings;
mod given;
mod layout;
mod outline;
mod polish;
mod proposals;
mod refusal;
mod room;
mod search;
mod split;
pub(super) mod test;

use std::time::Duration;

use super::charged::cut;
use super::exact::Ratio;
use super::{Admission, Rejection, Verdict};
use crate::model::{CoreId, Placement, Policy, Task, limits};
use costs::Prices;
pub(super) use search::NoRoom;
use search::Search;
pub(super) use test::Share;

/// A task and where it runs.
pub(super) type Placed<'a> = (&'a Task, &'a Placement);

/// A task that is to be placed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Request<'a> {
    pub task: &'a Task,
    /// The home that it must have.
    pub home: Option<CoreId>,
    /// The core that its `same_thread` subtasks must be on.
    pub thread_core: Option<CoreId>,
}

impl<'a> Request<'a> {
    pub fn new(task: &'a Task) -> Self {
        Self { task, home: None, thread_core: None }
    }
}

/// A condition of the test for lanes, which the falsifier leaves out to see that it finds misses.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Steps close by the deadline. Without it they close by the end of the period.
    Deadline,
    /// A step opens after those on other cores that it waits for have closed.
    Edges,
    /// The rates on a core add up to at most 1.
    Rates,
    /// The windows of a lane do not overlap.
    Overlap,
    /// An edge from another core enters a step at its first subtask.
    Entry,
    /// Interruptions count beside the rates.
    Interruptions,
}

impl Condition {
    /// Those that the search makes use of if they are left out.
    pub const ALL: &[Self] = &[Self::Deadline, Self::Edges, Self::Rates];
}

/// The test, the search and the bounds, for the cores and the overheads of one [`Admission`].
#[derive(Clone, Debug)]
pub(super) struct Lanes {
    admission: Admission,
    cores: usize,
    prices: Prices,
    without: Option<Condition>,
}

impl Lanes {
    pub fn new(admission: &Admission) -> Self {
        Self::scaled(admission, Ratio::ONE)
    }

    /// With every WCET multiplied by `scale`.
    pub fn scaled(admission: &Admission, scale: Ratio) -> Self {
        Self {
            admission: admission.clone().policy(Policy::Lanes),
            cores: admission.cores.clamp(1, limits::CORES),
            prices: Prices::new(admission.overheads, scale),
            without: None,
        }
    }

    /// Places `new` in the rate that `fixed` leaves, as evenly as it can. All pass the test together.
    pub fn place(&self, fixed: &[Placed], new: &[Request]) -> Result<Vec<Placement>, NoRoom> {
        self.place_as_proposed(fixed, new).map_or_else(|| self.search(fixed, new), Ok)
    }

    fn search(&self, fixed: &[Placed], new: &[Request]) -> Result<Vec<Placement>, NoRoom> {
        let mut search = Search::new(self, fixed, new);
        match search.find(u64::MAX) {
            Some(found) => Ok(search.balance(found)),
            None => Err(search.give_up()),
        }
    }

    /// Whether [`place`](Self::place) finds room for `tasks` alone, and the steps that it took.
    /// It begins no attempt after `patience` steps, so a yes is a yes of `place`, but not a no.
    pub fn probe(&self, tasks: &[Task], patience: u64) -> (bool, u64) {
        let requests: Vec<_> = tasks.iter().map(Request::new).collect();
        let mut search = Search::new(self, &[], &requests);
        (search.find(patience).is_some(), search.steps_used())
    }

    /// The verdict on `tasks` alone.
    pub fn check(&self, tasks: &[Task]) -> Verdict {
        let requests: Vec<_> = tasks.iter().map(Request::new).collect();
        match self.place(&[], &requests) {
            Ok(placements) => self.verdict(&tasks.iter().zip(&placements).collect::<Vec<_>>()),
            Err(no_room) => self.refusal(&[], &requests, no_room),
        }
    }

    /// The verdict on tasks that stay where they are.
    pub fn verdict(&self, placed: &[Placed]) -> Verdict {
        let outcome = self.test(placed).map_err(|failure| self.explain(placed, failure));
        self.verdict_of(placed, outcome.map(|()| self.bounds(placed)))
    }

    /// What a task takes of each of its cores.
    pub fn shares(&self, task: &Task, placement: &Placement) -> Vec<Share> {
        self.prices.shares(task, placement)
    }

    fn verdict_of(&self, placed: &[Placed], bounds: Result<Vec<Duration>, Rejection>) -> Verdict {
        let shares = |&(task, at): &Placed| {
            test::shape(task, at, self.cores).map(|_| self.shares(task, at)).unwrap_or_default()
        };
        let shares: Vec<_> = placed.iter().map(shares).collect();
        let mut has_isolated = vec![false; self.cores];
        shares.iter().flatten().for_each(|it| has_isolated[it.core.index()] |= it.is_isolated);
        let volume = |share: &Share| share.volumes[usize::from(has_isolated[share.core.index()])];
        let mut loads = vec![0.0; self.cores];
        for share in shares.iter().flatten() {
            loads[share.core.index()] +=
                (volume(share) + share.interruption) as f64 / share.period as f64;
        }
        let total = |each: &Vec<Share>| each.iter().map(volume).fold(0, u64::saturating_add);
        let placements = placed.iter().map(|&(_, placement)| placement.clone()).collect();
        let volumes = shares.iter().map(total).collect();
        Verdict::of_lanes(self.admission.clone(), bounds, placements, volumes, loads)
    }

    fn keeps(&self, condition: Condition) -> bool {
        self.without != Some(condition)
    }

    fn latest_close(&self, task: &Task) -> u64 {
        let keeps = self.keeps(Condition::Deadline);
        cut(if keeps { task.scheduling_deadline() } else { task.least_gap() })
    }
}

impl Admission {
    /// UNSOUND on purpose: the verdict under lanes if the test lacked `condition`.
    #[doc(hidden)]
    pub fn check_without(&self, tasks: &[Task], condition: Condition) -> Verdict {
        Lanes { without: Some(condition), ..Lanes::new(self) }.check(tasks)
    }
}
