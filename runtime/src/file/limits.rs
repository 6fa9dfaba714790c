//! The largest task-set file. Each DAG and task also has the [model's limits](crate::model::limits).

/// The largest file in bytes, and the most text that its aliases may expand to: 64 MiB.
pub const BYTES: usize = 64 << 20;
/// The most keys, scalars, lists and mappings, counting each alias as what it stands for.
pub const VALUES: usize = 10_000_000;
/// The deepest nesting of lists and mappings.
pub const NESTING: usize = 32;
/// The most subtasks in all tasks together.
pub const SUBTASKS: usize = 1_000_000;
/// The largest `output_bytes` of a `call`, and the largest `bytes` of a channel: 1 GiB.
pub const OUTPUT_BYTES: usize = 1 << 30;
