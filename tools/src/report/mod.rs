//! A recording as text, JSON, a web page and other tools' formats.

mod csv;
mod data;
mod dot;
mod hdr_log;
mod html;
mod isolation;
pub mod json;
pub mod live;
mod outputs;
mod page_data;
pub mod text;
mod trace_json;

pub use data::{is_clean, is_guaranteed};
pub use hdr_log::Clock;
pub use isolation::add_isolation;
pub use outputs::{Outputs, RecordArgs, SnapshotArgs, ViewArgs};
