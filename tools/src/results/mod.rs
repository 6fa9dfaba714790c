//! Verdicts and statistics as text and as JSON, the same in every command that has them.

mod tasks;
pub mod verdict;

pub use tasks::{handle_json, is_clean, summary, table, task_json};
