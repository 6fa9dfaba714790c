//! Telling a recorder what only its runtime knows.

use super::runtime::Runtime;
use crate::trace::{Recorder, Recording, Run};

impl Recorder {
    /// What `runtime`, the one that this records, has done so far. After a
    /// [shutdown](Runtime::shutdown) that is all; before, the last few milliseconds are missing.
    pub fn recording(&self, runtime: &Runtime) -> Recording {
        let standing = runtime.standing();
        self.summarise(Run {
            mode: runtime.mode().name(),
            guaranteed: standing.is_guaranteed() && standing.host_changes() == 0,
            cpus: runtime.cpus(),
            warnings: standing.warnings(),
            verdict: runtime.verdict(),
            order: runtime.order(),
            idle: runtime.idle(),
        })
    }
}
