//! Telling a recorder what only its runtime knows.

use super::runtime::Runtime;
use crate::trace::{Recorder, Recording, Run};

impl Recorder {
    /// What `runtime`, the one that this records, has done so far. After a
    /// [shutdown](Runtime::shutdown) that is all; before, the last few milliseconds are missing.
    pub fn recording(&self, runtime: &Runtime) -> Recording {
        self.summarise(Run {
            mode: runtime.mode().name(),
            guaranteed: runtime.is_guaranteed() && runtime.host_changes() == 0,
            cpus: runtime.cpus(),
            warnings: runtime.warnings(),
            verdict: runtime.verdict(),
            order: runtime.order(),
        })
    }
}
