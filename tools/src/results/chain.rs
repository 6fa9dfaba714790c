//! Chains, pipelines and channels, as JSON and as tables.

use std::time::Duration;

use dagrt::analysis::Verdict;
use dagrt::model::Task;
use dagrt::text::escaped;
use dagrt::trace::internal::{ChainRecord, ChannelRecord};
use serde::{Deserialize, Serialize};

use super::task::Percentiles;
use crate::output::{Table, count, ns, round_up, time_or_dash};

const BOUNDS: [&str; 4] = ["chain", "deadline", "reaction bound", "age bound"];
const AGES: [&str; 5] = ["samples", "misses", "age p50", "age p99", "age max"];
pub const CHANNEL_COLUMNS: [&str; 5] = ["channel", "bytes", "keeps", "written", "dropped"];

/// A chain, or a pipeline from the release of a frame to its end.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ChainResults {
    pub name: String,
    pub pipeline: bool,
    pub tasks: Vec<String>,
    pub deadline_ns: Option<u64>,
    pub reaction_bound_ns: Option<u64>,
    pub age_bound_ns: Option<u64>,
    pub unbounded_because: Option<String>,
    /// A verdict has none of these three keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub samples: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub misses: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub age_ns: Option<Percentiles>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ChannelResults {
    pub name: String,
    pub bytes: usize,
    pub queue: Option<usize>,
    pub written: Option<u64>,
    pub dropped: Option<u64>,
}

/// The keys of a run and of the status.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct FlowResults {
    pub chains: Vec<ChainResults>,
    pub channels: Vec<ChannelResults>,
}

impl ChainResults {
    /// The verdict's chains, and the pipelines among `tasks`, each of which comes with its index there.
    pub fn proven<'a>(
        tasks: impl Iterator<Item = (&'a Task, Option<usize>)>,
        verdict: &Verdict,
    ) -> Vec<Self> {
        let pipelines = tasks.filter(|(task, _)| task.cut().is_some()).map(|(task, index)| {
            ChainRecord::of_pipeline(task, index.and_then(|index| verdict.response_bound(index)))
        });
        let all = verdict.chains().iter().map(ChainRecord::of_chain).chain(pipelines);
        all.map(|it| Self { samples: None, misses: None, age_ns: None, ..(&it).into() }).collect()
    }

    pub fn is_above_bound(&self) -> bool {
        self.age_ns.zip(self.age_bound_ns).is_some_and(|(ages, bound)| ages.max > bound)
    }

    pub fn cells(&self) -> Vec<String> {
        let name = format!("{}{}", self.name, if self.pipeline { " (pipeline)" } else { "" });
        let bound = |bound: Option<u64>| bound.map(|it| ns(round_up(Duration::from_nanos(it))));
        let times = [self.deadline_ns, bound(self.reaction_bound_ns), bound(self.age_bound_ns)];
        let mut cells = Vec::from_iter([name].into_iter().chain(times.map(time_or_dash)));
        if let Some(ages) = self.age_ns {
            cells.extend([self.samples, self.misses].map(|it| it.unwrap_or(0).to_string()));
            let is_seen = self.samples > Some(0);
            cells.extend(
                [ages.p50, ages.p99, ages.max].map(|it| time_or_dash(is_seen.then_some(it))),
            );
        }
        cells
    }
}

impl ChannelResults {
    pub fn cells(&self) -> Vec<String> {
        let keeps =
            self.queue.map_or("the latest".into(), |capacity| format!("a queue of {capacity}"));
        let counts =
            [self.written, self.dropped].map(|it| it.map_or("-".into(), |it| it.to_string()));
        [self.name.clone(), self.bytes.to_string(), keeps].into_iter().chain(counts).collect()
    }
}

impl FlowResults {
    pub fn new(chains: &[ChainRecord], channels: &[ChannelRecord]) -> Self {
        let channel =
            |&ChannelRecord { ref name, bytes, queue, written, dropped }: &ChannelRecord| {
                ChannelResults { name: name.clone(), bytes, queue, written, dropped }
            };
        Self {
            chains: chains.iter().map(Into::into).collect(),
            channels: channels.iter().map(channel).collect(),
        }
    }

    /// How often data was older than a chain's deadline, or a frame later than its pipeline's.
    pub fn misses(&self) -> u64 {
        self.chains.iter().filter_map(|chain| chain.misses).fold(0, u64::saturating_add)
    }

    /// The table of the chains, and what has gone wrong.
    pub fn text(&self) -> Option<String> {
        let dropping = self.channels.iter().filter_map(|channel| {
            let samples = count(channel.dropped.filter(|&it| it > 0)? as usize, "sample");
            Some(format!("The channel `{}` has dropped {samples}", escaped(&channel.name)))
        });
        text(&self.chains).into_iter().chain(dropping).reduce(|all, line| all + "\n" + &line)
    }
}

/// How many tasks there are among rows with these names, each with its pipeline's if it is a stage.
pub fn count_tasks<'a>(rows: impl Iterator<Item = (&'a String, &'a Option<String>)>) -> String {
    count(
        rows.filter(|(name, stage_of)| stage_of.is_none() || name.ends_with("/1")).count(),
        "task",
    )
}

pub fn columns(chains: &[ChainResults]) -> Vec<&'static str> {
    let ages = AGES.into_iter().filter(|_| chains.iter().any(|it| it.age_ns.is_some()));
    BOUNDS.into_iter().chain(ages).collect()
}

/// For each chain that has no bound, or has been above it.
pub fn notes(chains: &[ChainResults]) -> impl Iterator<Item = String> {
    chains.iter().filter_map(|chain| {
        let name = escaped(&chain.name);
        let why = chain.unbounded_because.as_ref().map(escaped);
        let unbounded = why.map(|why| format!("`{name}` has no bound on its reaction: {why}"));
        unbounded.or_else(|| {
            chain.is_above_bound().then(|| format!("`{name}` has had data older than its bound"))
        })
    })
}

/// `None` if there is no chain.
pub fn text(chains: &[ChainResults]) -> Option<String> {
    let mut table = Table::new(&columns(chains));
    chains.iter().for_each(|chain| table.row(chain.cells()));
    let table = table.to_string().trim_end().to_owned();
    chains.first().map(|_| notes(chains).fold(table, |all, note| all + "\n" + &note))
}

impl From<&ChainRecord> for ChainResults {
    fn from(record: &ChainRecord) -> Self {
        Self {
            name: record.name.clone(),
            pipeline: record.pipeline,
            tasks: record.tasks.clone(),
            deadline_ns: record.deadline_ns,
            reaction_bound_ns: record.reaction_bound_ns,
            age_bound_ns: record.age_bound_ns,
            unbounded_because: record.unbounded_because.clone(),
            samples: Some(record.samples),
            misses: Some(record.misses),
            age_ns: Some(record.age_ns.map(Into::into).unwrap_or_default()),
        }
    }
}
