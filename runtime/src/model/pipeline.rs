//! Cutting a task that takes longer than its period into stages, which work on different frames at once.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Dag, Nanos, NodeId, Release, Task, limits};

/// How a task is cut into [stages](Stage). The cut depends on nothing but the task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pipeline {
    /// Into the fewest whose critical paths leave a tenth of the time between their releases.
    Automatic,
    /// Into at most this many, with the longest critical path as short as can be.
    Stages(usize),
}

/// A task's place in the pipeline that it was cut from.
///
/// One run of all the pipeline's subtasks is a *frame*. Each stage is scheduled and analysed as a
/// task, with a share of the deadline. The first is released as the pipeline is, and each other when
/// the one before it has ended a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stage {
    pipeline: Arc<Task>,
    index: usize,
    count: usize,
    nodes: Vec<NodeId>,
}

impl Stage {
    /// The whole task.
    pub fn pipeline(&self) -> &Task {
        &self.pipeline
    }

    /// Which stage this is, from zero.
    pub fn index(&self) -> usize {
        self.index
    }

    /// How many stages there are.
    pub fn count(&self) -> usize {
        self.count
    }

    /// For each of its subtasks, the id that it has in the whole task.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }
}

/// `tasks`, with each pipeline as its [stages](Task::stages).
pub fn stages(tasks: &[Task]) -> Vec<Task> {
    tasks.iter().flat_map(Task::stages).collect()
}

/// The reverse of [`stages`]: each whole task, with the positions of its stages. A stage that lacks its
/// fellows counts as a task.
pub(crate) fn wholes(stages: &[Task]) -> Vec<(&Task, Range<usize>)> {
    let (mut wholes, mut at) = (Vec::new(), 0);
    while let Some(first) = stages.get(at) {
        let count = first.stage().map_or(1, Stage::count);
        let is_stage = |(index, task): (usize, &Task)| {
            task.stage()
                .is_some_and(|it| it.index == index && it.pipeline.name == first.whole().name)
        };
        let is_whole =
            stages.get(at..at + count).is_some_and(|all| all.iter().enumerate().all(is_stage));
        let (task, count) = if is_whole { (first.whole(), count) } else { (first, 1) };
        wholes.push((task, at..at + count));
        at += count;
    }
    wholes
}

impl Task {
    /// The tasks that are scheduled for it: a pipeline's stages, named `NAME/1`, `NAME/2` and so on,
    /// or else just itself. So is a pipeline that needs only one stage.
    pub fn stages(&self) -> Vec<Self> {
        let Some(cut) = self.cut() else { return vec![self.clone()] };
        let count = self.stage_count();
        let parts: Vec<_> = (0..count).map(|stage| part(self.dag(), &cut, stage)).collect();
        let gap = |index| if index == 0 { self.least_gap() } else { self.later_gap() };
        let needs = parts.iter().enumerate().map(|(at, it)| (it.0.critical_path_length(), gap(at)));
        let deadlines = share(self.deadline(), needs.collect());
        let pipeline = Arc::new(self.clone());
        let stage = |(index, ((dag, nodes), deadline))| {
            let stage = Stage { pipeline: pipeline.clone(), index, count, nodes };
            let first = Self {
                name: format!("{}/{}", self.name, index + 1),
                dag: Arc::new(dag),
                deadline: Some(deadline),
                isolation: Some(self.isolation()),
                pipeline: None,
                stage: Some(Arc::new(stage)),
                proposals: Vec::from_iter(self.proposals.0.get(index).cloned()).into(),
                ..self.clone()
            };
            if index == 0 {
                return first;
            }
            Self {
                release: Release::Stage,
                tolerance: Some(self.period - self.later_gap()),
                offset: Duration::ZERO,
                backlog: 0,
                longest_gap: None,
                handles: None,
                ..first
            }
        };
        parts.into_iter().zip(deadlines).enumerate().map(stage).collect()
    }

    /// How many [`stages`](Self::stages) it has.
    #[doc(hidden)]
    pub fn stage_count(&self) -> usize {
        self.cut().and_then(|cut| cut.into_iter().max()).map_or(1, |last| last + 1)
    }

    /// The stage of each subtask, if there are several.
    #[doc(hidden)]
    pub fn cut(&self) -> Option<Vec<usize>> {
        let (pipeline, dag) = (self.pipeline?, self.dag());
        let count = |path| cut_at(dag, Nanos(path)).into_iter().max().unwrap_or(0) + 1;
        let longest = dag.nodes().iter().map(|node| Nanos::from(node.wcet()).0).max()?;
        let most = match pipeline {
            Pipeline::Automatic => count(longest.max(Nanos::from(self.later_gap()).0 / 10 * 9)),
            Pipeline::Stages(most) => most,
        };
        let (mut low, mut high) = (longest, Nanos::from(dag.critical_path_length()).0);
        while low < high {
            match low.midpoint(high) {
                middle if count(middle) <= most.min(limits::STAGES) => high = middle,
                middle => low = middle + 1,
            }
        }
        Some(cut_at(dag, Nanos(high))).filter(|cut| cut.contains(&1))
    }

    /// Later stages may run a little faster than frames come, so that one which is behind catches up.
    fn later_gap(&self) -> Duration {
        self.least_gap() - self.least_gap() / Self::PERIODS_TO_CATCH_UP
    }
}

/// Puts each subtask in the first stage in which it ends within `path`, which no WCET exceeds.
fn cut_at(dag: &Dag, path: Nanos) -> Vec<usize> {
    let mut ends = vec![(0, Nanos::ZERO); dag.nodes().len()];
    for &id in dag.topological_order() {
        let before = dag.predecessors(id).iter().map(|it| ends[it.index()]).max();
        let ((stage, start), wcet) = (before.unwrap_or_default(), dag.node(id).wcet().into());
        ends[id.index()] =
            if start + wcet > path { (stage + 1, wcet) } else { (stage, start + wcet) };
    }
    ends.into_iter().map(|(stage, _)| stage).collect()
}

/// The subtasks of one stage with the edges among them, and their ids in `dag`.
fn part(dag: &Dag, cut: &[usize], stage: usize) -> (Dag, Vec<NodeId>) {
    let nodes: Vec<NodeId> = dag.ids().filter(|id| cut[id.index()] == stage).collect();
    let mut part = Dag::builder();
    for &id in &nodes {
        let own = part.node(dag.node(id).clone());
        for before in dag.predecessors(id).iter().filter_map(|it| nodes.binary_search(it).ok()) {
            part.edge(NodeId::new(before), own);
        }
    }
    (part.build().expect("every stage has a subtask, and a part of a DAG is one"), nodes)
}

/// Divides `deadline` in proportion to the critical paths, but gives no stage more than its gap.
fn share(deadline: Duration, needs: Vec<(Duration, Duration)>) -> Vec<Duration> {
    let needs = Vec::from_iter(needs.iter().map(|it| (it.0.as_nanos().max(1), it.1.as_nanos())));
    let mut order: Vec<usize> = (0..needs.len()).collect();
    order.sort_by(|&a, &b| (needs[a].1 * needs[b].0).cmp(&(needs[b].1 * needs[a].0)));
    let (mut left, mut paths) = (deadline.as_nanos(), needs.iter().map(|it| it.0).sum::<u128>());
    let mut shares = vec![Duration::ZERO; needs.len()];
    for stage in order {
        let (path, gap) = needs[stage];
        let share = (left * path / paths).min(gap);
        (left, paths) = (left - share, paths - path);
        shares[stage] = Duration::from_nanos(share.max(1) as u64);
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Node;
    use crate::units::{ms, us};

    fn row(wcets: &[u64], deadline: u64, pipeline: Pipeline) -> Task {
        let mut dag = Dag::builder();
        for (index, &wcet) in wcets.iter().enumerate() {
            let id = dag.node(Node::new(index.to_string(), ms(wcet)));
            index.checked_sub(1).inspect(|&before| _ = dag.edge(NodeId::new(before), id));
        }
        let task = Task::new("t", dag.build().unwrap(), us(33_333)).unwrap();
        task.with_deadline(ms(deadline)).unwrap().with_pipeline(pipeline).unwrap()
    }

    fn timing(task: &Task) -> Vec<(Duration, Duration)> {
        task.stages().iter().map(|it| (it.dag().volume(), it.scheduling_deadline())).collect()
    }

    #[test]
    fn the_deadline_goes_by_the_paths_and_no_stage_gets_more_than_its_gap() {
        let automatic = row(&[14, 14, 14], 60, Pipeline::Automatic);
        assert_eq!(timing(&automatic), [(ms(28), us(33_333)), (ms(14), us(26_667))]);
        assert_eq!(timing(&row(&[14, 14, 14], 60, Pipeline::Stages(5))), [(ms(14), ms(20)); 3]);
    }

    #[test]
    fn the_fewest_stages_are_then_balanced() {
        let volumes = timing(&row(&[7; 6], 60, Pipeline::Automatic)).into_iter().map(|it| it.0);
        assert!(volumes.eq([ms(21), ms(21)]));
    }

    #[test]
    fn a_pipeline_that_fits_its_period_is_one_task() {
        let short = row(&[5, 5], 60, Pipeline::Automatic);
        assert_eq!(short.stages(), [short]);
    }
}
