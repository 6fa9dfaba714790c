//! What became of dag-jobs, for one task or for all, and the line that sums it up.

use std::iter::Sum;

use dagrt::metrics::TaskStats;
use serde::{Deserialize, Serialize};

use crate::output::count;

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Counts {
    pub jobs: u64,
    pub misses: u64,
    pub overruns: u64,
    pub skipped: u64,
    pub failures: u64,
}

impl Counts {
    /// Whether every release ran to its end in time.
    pub fn is_clean(self) -> bool {
        self.misses + self.skipped + self.failures == 0
    }

    /// One line on how it went. `broken_bounds` dag-jobs met their deadline, but not their bound.
    /// `late_data` is how often a chain or a pipeline passed its deadline.
    pub fn summary(self, broken_bounds: u64, late_data: u64) -> String {
        let problems = [
            (self.misses, "missed"),
            (late_data, "late at the end of a chain"),
            (broken_bounds, "in time but above the bound"),
            (self.skipped, "skipped"),
            (self.overruns, "overran"),
            (self.failures, "failed"),
        ];
        let problems = problems.iter().filter(|&&(count, _)| count > 0);
        let problems = problems.map(|(count, what)| format!("{count} {what}"));
        let met = (self.is_clean() && late_data == 0).then(|| "every deadline met".to_owned());
        let outcome: Vec<String> = met.into_iter().chain(problems).collect();
        format!("{}: {}.", count(self.jobs as usize, "dag-job"), outcome.join(", "))
    }
}

impl From<&TaskStats> for Counts {
    fn from(stats: &TaskStats) -> Self {
        Self {
            jobs: stats.jobs(),
            misses: stats.misses(),
            overruns: stats.overruns(),
            skipped: stats.skipped(),
            failures: stats.failures(),
        }
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), |sum, each| Self {
            jobs: sum.jobs + each.jobs,
            misses: sum.misses + each.misses,
            overruns: sum.overruns + each.overruns,
            skipped: sum.skipped + each.skipped,
            failures: sum.failures + each.failures,
        })
    }
}
