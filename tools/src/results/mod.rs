//! Verdicts and statistics as text and as JSON, the same in every command that has them.
//!
//! The order of a type's fields is that of its JSON keys. Types that `dagrt ctl` reads from a service
//! take a default for each key that is missing, and ignore those that they do not know.

pub mod chain;
mod counts;
pub mod placement;
mod run;
mod task;
mod task_table;
pub mod verdict;
mod verdict_json;

pub use chain::{ChainResults, FlowResults};
pub use counts::Counts;
pub use placement::PlacementJson;
pub use run::{CauseResults, Incident, RunConditions, TraceResults};
pub use task::{NodeResults, Percentiles, TaskResults};
pub use task_table::{Columns, TaskRow};
pub use verdict_json::{OverheadsJson, RejectionJson, TaskTiming, VerdictJson};
