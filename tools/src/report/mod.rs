//! A recording as text, JSON, a web page and other tools' formats.

mod csv;
mod dot;
mod figures;
mod hdr_log;
mod html;
pub mod json;
mod outputs;
pub mod text;
mod trace_json;

pub use figures::is_clean;
pub use outputs::{RecordArgs, ViewArgs};
