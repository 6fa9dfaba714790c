//! A random chain, with pipelines in it and other tasks beside it.

use std::time::Duration;

use dagrt::model::{Chain, Channel, Dag, ModelError, Node, Pipeline, Release, Task};
use fastrand::Rng;

/// Every time is a multiple, so that many events coincide.
pub const TICK: Duration = Duration::from_micros(250);

#[derive(Clone, Debug)]
pub struct Design {
    pub cores: usize,
    /// The first `length` are the chain's.
    parts: Vec<Part>,
    length: usize,
}

/// One task, with its times in ticks.
#[derive(Clone, Debug)]
struct Part {
    period: u32,
    /// In eighths of the period, for each stage.
    deadline: u32,
    offset: u32,
    wcets: Vec<u32>,
    /// Its first two subtasks run side by side.
    forks: bool,
    source: Source,
    tolerance: Option<u32>,
    /// By how much its longest gap exceeds its period.
    pause: u32,
    stages: usize,
    /// Of the channel that it reads.
    queue: Option<usize>,
    /// The subtasks that read and write, unless the one comes after the other.
    ends: (usize, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Clock,
    Trigger,
    Channel,
}

impl Design {
    pub fn random(rng: &mut Rng) -> Self {
        let (length, others) = (rng.usize(1..=4), rng.usize(..3));
        let parts = (0..length + others).map(|_| Part::random(rng)).collect();
        Self { cores: rng.usize(1..=4), parts, length }
    }

    pub fn changed(&self, rng: &mut Rng) -> Self {
        let (mut design, at, new) =
            (self.clone(), rng.usize(..self.parts.len()), Part::random(rng));
        let (other, part) =
            (self.parts[rng.usize(..self.parts.len())].period, &mut design.parts[at]);
        let node = rng.usize(..part.wcets.len());
        match rng.u32(..12) {
            0 => design.cores = rng.usize(1..=4),
            1 => part.period = new.period,
            2 => part.period = (other + rng.u32(..3)).max(3) - 1,
            3 => part.deadline = new.deadline,
            4 => part.offset = rng.u32(..2 * part.period),
            5 | 6 => part.wcets[node] += 1,
            7 => part.wcets[node] = new.wcets[0],
            8 => part.source = new.source,
            9 => (part.tolerance, part.pause) = (new.tolerance, new.pause),
            10 => (part.queue, part.ends) = (new.queue, new.ends),
            _ => *part = new,
        }
        design
    }

    pub fn build(&self) -> Result<(Vec<Task>, Chain), ModelError> {
        let link = |into: usize| {
            let Some(part) = self.parts[..self.length].get(into).filter(|_| into > 0) else {
                return Ok(None);
            };
            let channel = Channel::new(&format!("c{into}"), 0)?;
            part.queue.into_iter().try_fold(channel, Channel::with_queue).map(Some)
        };
        let task =
            |(at, part): (usize, &Part)| part.task(format!("t{at}"), link(at)?, link(at + 1)?);
        let tasks = self.parts.iter().enumerate().map(task).collect::<Result<Vec<_>, _>>()?;
        let chain = Chain::new("chain", tasks[..self.length].iter().map(Task::name))?;
        Ok((tasks, chain))
    }
}

impl Part {
    fn random(rng: &mut Rng) -> Self {
        let period = [8, 8, 12, 16, 20, 24, 40, rng.u32(4..40)][rng.usize(..8)];
        let stages = [1, 1, 1, 2, 3][rng.usize(..5)];
        let longest = (period / [2, 4, 8][rng.usize(..3)]).max(1);
        Self {
            period,
            deadline: [8, 8, rng.u32(2..=8)][rng.usize(..3)],
            offset: [0, rng.u32(..2 * period)][rng.usize(..2)],
            wcets: (0..stages + rng.usize(..2)).map(|_| rng.u32(1..=longest)).collect(),
            forks: rng.u32(..4) == 0,
            source: [
                Source::Clock,
                Source::Clock,
                Source::Channel,
                Source::Channel,
                Source::Trigger,
            ][rng.usize(..5)],
            tolerance: [None, Some(0), Some(rng.u32(..=period / 2))][rng.usize(..3)],
            pause: [0, rng.u32(..period)][rng.usize(..2)],
            stages,
            queue: (rng.u32(..4) == 0).then(|| rng.usize(1..12)),
            ends: [(0, usize::MAX), (rng.usize(..3), rng.usize(..4))][rng.usize(..2)],
        }
    }

    fn task(
        &self,
        name: String,
        read: Option<Channel>,
        written: Option<Channel>,
    ) -> Result<Task, ModelError> {
        let (last, mut dag, mut ids) = (self.wcets.len() - 1, Dag::builder(), Vec::new());
        let (reader, writer) = (self.ends.0.min(last), self.ends.1.max(self.ends.0).min(last));
        for (index, &wcet) in self.wcets.iter().enumerate() {
            let node = Node::new(format!("n{index}"), TICK * wcet);
            let node =
                read.iter().filter(|_| index == reader).cloned().fold(node, Node::with_reads);
            let id = dag.node(
                written.iter().filter(|_| index == writer).cloned().fold(node, Node::with_writes),
            );
            let first = if self.forks && index == 2 { 0 } else { index.saturating_sub(1) };
            let before = (first..index).filter(|_| !self.forks || index > 1);
            before.for_each(|before| _ = dag.edge(ids[before], id));
            ids.push(id);
        }
        let period = TICK * self.period;
        let task = Task::new(name, dag.build()?, period)?.with_offset(TICK * self.offset)?;
        let task = task.with_deadline(period * self.deadline * self.stages as u32 / 8)?;
        let task =
            task.with_pipeline((self.stages > 1).then_some(Pipeline::Stages(self.stages)))?;
        let task = match (self.source, read) {
            (Source::Clock, _) => return Ok(task),
            (Source::Channel, Some(read)) => {
                task.with_release(Release::Channel(read.name().into()))
            }
            _ => {
                task.with_release(Release::Trigger).with_longest_gap(period + TICK * self.pause)?
            }
        };
        let tolerance = self.tolerance.map(|ticks| TICK * ticks.min(self.period / 2));
        tolerance.into_iter().try_fold(task, Task::with_tolerance)
    }
}
