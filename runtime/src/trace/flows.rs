//! What a recording, and the `dagrt` command, say of chains, pipelines and channels.

use std::time::Duration;

use super::data::{ChainRecord, ChannelRecord};
use super::summary::{ns, percentiles};
use crate::analysis::{ChainBounds, Verdict};
use crate::metrics::Distribution;
use crate::model::{self, Channel, Task};
use crate::simulator::Flow;

/// Each chain and then each pipeline, with its bounds and nothing observed. The `verdict` is on
/// `tasks`, which may be whole or stages.
pub fn chain_records(tasks: &[Task], verdict: &Verdict) -> Vec<ChainRecord> {
    let (stages, verdict) = (model::stages(tasks), verdict.of_stages());
    let pipelines =
        model::wholes(&stages).into_iter().filter(|it| it.1.len() > 1).map(|(task, own)| {
            ChainRecord::of_pipeline(task, own.map(|stage| verdict.response_bound(stage)).sum())
        });
    verdict.chains().iter().map(ChainRecord::of_chain).chain(pipelines).collect()
}

/// Each channel of `tasks`, with nothing counted.
pub fn channel_records(tasks: &[Task]) -> Vec<ChannelRecord> {
    model::channels(tasks).into_iter().map(|it| ChannelRecord::new(it, None)).collect()
}

/// Adds what a simulation has shown to the [records](chain_records) of its set.
pub fn add_flow(records: &mut [ChainRecord], flow: &Flow) {
    let chains = flow.chains().iter().map(|path| (false, path));
    for (pipeline, path) in chains.chain(flow.pipelines().iter().map(|path| (true, path))) {
        let own = records.iter_mut().find(|it| it.pipeline == pipeline && it.name == path.name());
        own.into_iter().for_each(|record| record.observe(&path.ages(), path.misses()));
    }
}

impl ChainRecord {
    #[allow(missing_docs)]
    pub fn of_chain(bounds: &ChainBounds) -> Self {
        let chain = bounds.chain();
        Self {
            name: chain.name().into(),
            pipeline: false,
            tasks: chain.tasks().into(),
            deadline_ns: chain.deadline().map(ns),
            reaction_bound_ns: bounds.reaction().map(ns),
            age_bound_ns: bounds.age().map(ns),
            unbounded_because: bounds.unbounded_because().map(Into::into),
            samples: 0,
            misses: 0,
            age_ns: None,
        }
    }

    #[allow(missing_docs)]
    pub fn of_pipeline(task: &Task, bound: Option<Duration>) -> Self {
        let gap = if task.is_periodic() { Some(task.period()) } else { task.longest_gap() };
        Self {
            name: task.name().into(),
            pipeline: true,
            tasks: task.stages().iter().map(|stage| stage.name().into()).collect(),
            deadline_ns: Some(ns(task.deadline())),
            reaction_bound_ns: gap.zip(bound).map(|(gap, bound)| ns(gap + bound)),
            age_bound_ns: bound.map(ns),
            unbounded_because: (bound.is_some() && gap.is_none()).then(|| {
                "nothing says how long it can go without a release; state its `longest_gap`".into()
            }),
            samples: 0,
            misses: 0,
            age_ns: None,
        }
    }

    pub(crate) fn observe(&mut self, ages: &Distribution, misses: u64) {
        (self.samples, self.misses, self.age_ns) = (ages.count(), misses, percentiles(ages));
    }
}

impl ChannelRecord {
    /// With how many samples were written and dropped, if it has run.
    pub(crate) fn new(channel: &Channel, counts: Option<(u64, u64)>) -> Self {
        let (written, dropped) = counts.unzip();
        let (name, bytes, queue) = (channel.name().into(), channel.bytes(), channel.queue());
        Self { name, bytes, queue, written, dropped }
    }
}
