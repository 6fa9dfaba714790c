//! The tasks that a calibration runs. Each subtask spins on the clock, and notes when it began, when
//! it ended, and the longest time for which it did not run.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use dagrt::model::{Dag, Node, OnOverrun, Policy, Task};
use dagrt::units::us;
use dagrt::{BoundTask, TaskBuilder};

use crate::plugin::isolated::Loaded;

/// Odd, so that releases meet every phase of the kernel's tick.
pub const PERIOD: Duration = Duration::from_micros(2317);
const ISOLATED: &str = "isolated";

/// One run of a spinning subtask.
#[derive(Clone, Copy)]
pub struct Spin {
    pub release: Instant,
    pub began: Instant,
    pub ended: Instant,
    /// The longest time between two of its readings of the clock.
    pub gap: (Instant, Instant),
}

impl Spin {
    fn run(release: Instant, length: Duration) -> Self {
        let began = Instant::now();
        let mut spin = Self { release, began, ended: began, gap: (began, began) };
        while spin.ended - began < length {
            let now = Instant::now();
            if now - spin.ended > spin.gap.1 - spin.gap.0 {
                spin.gap = (spin.ended, now);
            }
            spin.ended = now;
        }
        spin
    }

    pub fn was_off_core_at(&self, instant: Instant) -> bool {
        (self.gap.0..=self.gap.1).contains(&instant)
    }
}

/// A subtask's spins, by dag-job. Only that subtask takes the lock until the runtime has ended.
pub type SpinLog = Arc<Mutex<Vec<Option<Spin>>>>;

/// How the other subtasks follow the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// All at once. Under lanes each has a core of its own.
    Fork,
    Chain,
    /// All at once, after an empty isolated step.
    HandOff,
}

pub struct SpinningTask {
    offset: Duration,
    deadline: Duration,
    lengths: Vec<Duration>,
    shape: Shape,
}

impl SpinningTask {
    /// One subtask.
    pub fn new(offset: Duration, deadline: Duration, length: Duration) -> Self {
        Self { offset, deadline, lengths: vec![length], shape: Shape::Chain }
    }

    pub fn shaped(shape: Shape, lengths: Vec<Duration>) -> Self {
        Self { offset: Duration::ZERO, deadline: PERIOD, lengths, shape }
    }

    pub fn build(
        &self,
        name: usize,
        policy: Policy,
        rounds: usize,
        spins: &mut Vec<SpinLog>,
    ) -> Result<BoundTask, dagrt::BoxError> {
        let mut dag = Dag::builder();
        let node = |(index, &length): (usize, &Duration)| {
            let node = Node::new(index.to_string(), length + us(100));
            dag.node(match (policy, self.shape) {
                (Policy::Lanes, Shape::Fork) => node.with_core(index.saturating_sub(1)),
                (Policy::Lanes, _) => node.with_core(0),
                _ => node,
            })
        };
        let nodes: Vec<_> = self.lengths.iter().enumerate().map(node).collect();
        let isolated =
            (self.shape == Shape::HandOff).then(|| dag.node(Node::new(ISOLATED, us(100))));
        isolated.inspect(|&isolated| _ = dag.edge(nodes[0], isolated));
        for pair in nodes.windows(2) {
            let before = if self.shape == Shape::Chain { pair[0] } else { nodes[0] };
            dag.edge(isolated.unwrap_or(before), pair[1]);
        }
        let task = Task::new(name.to_string(), dag.build()?, PERIOD)?.with_offset(self.offset)?;
        let task = task.with_deadline(self.deadline)?.with_on_overrun(OnOverrun::Observe);

        let mut builder = TaskBuilder::from_task(&task);
        builder.expect_unbound();
        if let Some(node) = isolated {
            let child = Loaded::new(&task, Path::new("/"))?.supervise(&mut builder)?;
            builder.bind(ISOLATED).try_run(move |job, (), ()| child.step(job, node, true));
        }
        for (index, &length) in self.lengths.iter().enumerate() {
            let own = Arc::new(Mutex::new(vec![None; rounds]));
            spins.push(own.clone());
            builder.bind(index.to_string()).run(move |job, (), ()| {
                let spin = Spin::run(job.release(), length);
                own.lock().unwrap_or_else(PoisonError::into_inner)[job.number() as usize] =
                    Some(spin);
            });
        }
        Ok(builder.build()?.limit_releases(rounds as u64))
    }
}
