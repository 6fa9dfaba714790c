//! A history with periodic tasks in virtual time.

use std::collections::HashMap;
use std::time::Duration;

use dagrt::analysis::history::{Arrival, Change, History, Refused, Releaser, id};
use dagrt::analysis::{Admission, Verdict};
use dagrt::model::{Dag, Node, Policy, Task, TaskId};

pub fn task(wcet: Duration, period: Duration) -> Task {
    let mut dag = Dag::builder();
    dag.node(Node::new("step", wcet));
    Task::new("task", dag.build().unwrap(), period).unwrap()
}

/// Periodic tasks, and never a quiet instant.
pub struct System {
    pub history: History,
    pub clock: Clock,
    /// The last plan's, and whether the next is forced.
    pub verdict: Verdict,
    pub forces: bool,
    next_id: usize,
}

#[derive(Default)]
pub struct Clock {
    pub now: Duration,
    /// Each running version's first release and period.
    pub grids: HashMap<TaskId, (Duration, Duration)>,
    /// When each of the others has drained.
    ended: Vec<(TaskId, Duration)>,
}

impl Clock {
    pub fn last_release(&self, id: TaskId, by: Duration) -> Option<Duration> {
        let (first, period) = self.grids[&id];
        Some(first + period * (by.checked_sub(first)?.as_nanos() / period.as_nanos()) as u32)
    }

    /// Returns the last release, and when the next would have been.
    fn end(&mut self, id: TaskId, at: Duration) -> (Option<Duration>, Duration) {
        let last = self.last_release(id, self.now.max(at.saturating_sub(Duration::from_nanos(1))));
        let (first, period) = self.grids.remove(&id).unwrap();
        let next = last.map_or(first, |last| last + period);
        self.ended.push((id, next));
        (last, next)
    }
}

impl Releaser for Clock {
    fn stop(&mut self, id: TaskId) -> Option<Duration> {
        self.end(id, self.now).0
    }

    fn hand_over(&mut self, old: TaskId, new: TaskId, at: Duration) -> Option<Duration> {
        let (last, next) = self.end(old, at);
        self.grids.get_mut(&new).unwrap().0 = next;
        last
    }

    fn start(&mut self, ids: &[TaskId], at: Duration) {
        ids.iter().for_each(|id| self.grids.get_mut(id).unwrap().0 = at);
    }
}

impl System {
    pub fn new(admission: Admission, tasks: &[Task]) -> Self {
        let (verdict, history) = (admission.check(&[]), History::new(admission));
        let mut system =
            Self { history, clock: Clock::default(), verdict, forces: false, next_id: 0 };
        system.change(&[], tasks.iter().map(|task| (task.clone(), None)).collect()).unwrap();
        system
    }

    pub fn pass(&mut self, time: Duration) {
        let Clock { now, ended, .. } = &mut self.clock;
        *now += time;
        ended.extract_if(.., |(_, at)| at <= now).for_each(|(id, _)| self.history.drain(id, 1));
        self.history.advance(*now, 0);
    }

    pub fn remove(&mut self, id: TaskId) {
        self.history.end(id, self.clock.stop(id));
    }

    /// Returns the new ids, and for how long the change was put off.
    pub fn change(
        &mut self,
        removed: &[TaskId],
        new: Vec<(Task, Option<TaskId>)>,
    ) -> Result<(Vec<TaskId>, Duration), Refused> {
        let arrival = |((task, replaces), index)| Arrival { id: id(index), task, replaces };
        let arrivals: Vec<Arrival> = new.into_iter().zip(self.next_id..).map(arrival).collect();
        let (change, now) =
            (Change { removed: removed.into(), arrivals: arrivals.clone() }, self.clock.now);
        let plan =
            self.history.plan(change, now, &|id| self.clock.last_release(id, now), self.forces)?;
        self.verdict = plan.verdict().clone();
        let placed = (0..).map_while(|index| plan.verdict().placement(index));
        let new = Vec::from_iter(arrivals.iter().filter_map(|it| plan.placement(it.id)));
        assert!(new.len() == arrivals.len() || plan.verdict().policy() == Policy::Global);
        assert!(Vec::from_iter(placed).ends_with(&new));
        self.next_id += arrivals.len();
        self.clock
            .grids
            .extend(arrivals.iter().map(|it| (it.id, (Duration::MAX, it.task.period()))));
        let delay = plan.delay();
        self.history.carry_out(plan, &mut self.clock);
        Ok((arrivals.iter().map(|arrival| arrival.id).collect(), delay))
    }

    pub fn add(&mut self, task: Task) -> (TaskId, Duration) {
        self.change(&[], vec![(task, None)]).map(|(ids, delay)| (ids[0], delay)).unwrap()
    }
}
