//! Telling a recorder what only its runtime knows.

use super::runtime::Runtime;
use crate::trace::internal::{ChainRecord, ChannelRecord};
use crate::trace::{Recorder, Recording, Run};

impl Recorder {
    /// What `runtime`, the one that this records, has done so far. After a
    /// [shutdown](Runtime::shutdown) that is all; before, the last few milliseconds are missing.
    pub fn recording(&self, runtime: &Runtime) -> Recording {
        let standing = runtime.standing();
        let recording = self.summarise(Run {
            mode: runtime.mode().name(),
            guaranteed: standing.is_guaranteed() && standing.host_changes() == 0,
            cpus: runtime.cpus(),
            warnings: standing.warnings(),
            verdict: runtime.verdict(),
            order: runtime.order(),
            idle: runtime.idle(),
        });
        recording.with_flows(runtime.chain_records(), runtime.channel_records())
    }
}

/// For the `dagrt` command. These may change in any release.
#[doc(hidden)]
impl Runtime {
    /// Each chain and then each pipeline, with its bounds and its ages so far.
    pub fn chain_records(&self) -> Vec<ChainRecord> {
        let wiring = self.wiring.lock();
        let (chains, pipelines) = (wiring.chains.clone(), wiring.pipelines.clone());
        drop(wiring);
        let chains = chains.iter().map(|chain| {
            let mut record = ChainRecord::of_chain(&chain.bounds());
            record.observe(&chain.ages(), chain.misses());
            record
        });
        let pipelines = pipelines.iter().map(|task| {
            let (mut record, stats) =
                (ChainRecord::of_pipeline(task.task(), task.response_bound()), task.stats());
            record.observe(stats.response(), stats.misses());
            record
        });
        chains.chain(pipelines).collect()
    }

    /// The running tasks' channels.
    pub fn channel_records(&self) -> Vec<ChannelRecord> {
        let stores = &self.wiring.lock().channels;
        stores
            .iter()
            .map(|it| ChannelRecord::new(it.channel(), Some((it.written(), it.dropped()))))
            .collect()
    }
}
