//! Releasing a stage when the one before it has ended a frame, and a task when the channel that
//! releases it has a sample that it has not read.

use std::collections::HashMap;

use crate::model::{self, Channel, NodeId, Task};

struct Follower {
    /// The channel that releases it, unless it is a stage.
    channel: Option<String>,
    /// Frames, or one for any number of samples.
    waiting: u64,
    has_read: bool,
    writers: usize,
    writers_left: usize,
}

/// By task. A task whose channel no task of the set writes follows nothing.
pub(super) struct Followers {
    own: Vec<Option<Follower>>,
    /// Those that follow it.
    behind: Vec<Vec<usize>>,
}

pub(super) fn has(channels: &[Channel], name: &str) -> bool {
    channels.iter().any(|channel| channel.name() == name)
}

impl Followers {
    /// `None` if no task follows another.
    pub(super) fn new(tasks: &[Task]) -> Option<Self> {
        if !tasks.iter().any(Task::is_fired_by_tasks) {
            return None;
        }
        let mut writers = HashMap::new();
        for (index, task) in tasks.iter().enumerate() {
            task.writes().for_each(|it| writers.entry(it.name()).or_insert((index, 0)).1 += 1);
        }
        let later = model::wholes(tasks).into_iter().flat_map(|(_, stages)| stages.skip(1));
        let of_stages = later.map(|index| (index, None, (index - 1, 0)));
        let of_channels = tasks.iter().enumerate().filter_map(|(index, task)| {
            let name = task.release().channel()?;
            Some((index, Some(name.to_owned()), *writers.get(name)?))
        });
        let own = tasks.iter().map(|_| None).collect();
        let mut all = Self { own, behind: vec![Vec::new(); tasks.len()] };
        for (index, channel, (leader, writers)) in of_stages.chain(of_channels) {
            let (waiting, has_read, writers_left) = (0, false, writers);
            all.own[index] = Some(Follower { channel, waiting, has_read, writers, writers_left });
            all.behind[leader].push(index);
        }
        all.own.iter().any(Option::is_some).then_some(all)
    }

    pub(super) fn follows(&self, task: usize) -> bool {
        self.own[task].is_some()
    }

    pub(super) fn has_news(&self, task: usize) -> bool {
        self.own[task].as_ref().is_some_and(|it| it.waiting > 0)
    }

    pub(super) fn begin(&mut self, task: usize) {
        if let Some(it) = &mut self.own[task] {
            it.has_read = false;
            it.waiting -= u64::from(it.channel.is_none());
        }
    }

    pub(super) fn start(&mut self, tasks: &[Task], task: usize, node: NodeId) {
        if let Some(it) = self.own[task].as_mut().filter(|it| !it.has_read)
            && it
                .channel
                .as_ref()
                .is_some_and(|name| has(tasks[task].dag().node(node).reads(), name))
        {
            (it.has_read, it.waiting) = (true, 0);
        }
    }

    /// `node` has ended, or with `None` the dag-job. Returns the tasks that have news by that.
    pub(super) fn finish(
        &mut self,
        tasks: &[Task],
        task: usize,
        node: Option<NodeId>,
    ) -> Vec<usize> {
        let is_told = |&behind: &usize| {
            let Some(it) = &mut self.own[behind] else { return false };
            match (&it.channel, node) {
                (None, None) => it.waiting += 1,
                (Some(name), Some(node)) if has(tasks[task].dag().node(node).writes(), name) => {
                    it.writers_left -= 1;
                    if it.writers_left > 0 {
                        return false;
                    }
                    (it.waiting, it.writers_left) = (1, it.writers);
                }
                _ => return false,
            }
            true
        };
        self.behind[task].iter().copied().filter(is_told).collect()
    }
}
