//! The task-set file: YAML, and so JSON too. Needs the cargo feature `file`.
//!
//! ```
//! use dagrt::file::TaskSetFile;
//! use dagrt::units::us;
//!
//! let file = TaskSetFile::parse(
//!     "
//! version: 1
//! tasks:
//!   - name: control
//!     period: 10ms
//!     nodes:
//!       - {name: sense, wcet: 500us}
//!       - {name: act, wcet: 1ms, after: sense}
//! ",
//! )?;
//!
//! assert_eq!(file.tasks()[0].dag().volume(), us(1500));
//! assert_eq!(TaskSetFile::parse(&file.to_yaml())?, file);
//! # Ok::<(), dagrt::file::FileError>(())
//! ```

#![forbid(unsafe_code)]

mod contents;
mod error;
mod fields;
pub mod limits;
mod read;
mod read_dag;
mod read_release;
mod read_watch;
mod read_wiring;
mod skim;
mod source;
mod suggest;
mod syntax_error;
mod task_set;
#[cfg(test)]
mod tests;
mod write;
mod yaml;

pub use error::FileError;
pub use source::Source;
pub use task_set::TaskSetFile;

/// The YAML tree and the wording of faults, for the importers of `dagrt-cli`. It may change in any
/// release, so that crate depends on this exact version.
///
/// It cannot be public: the tree's shape follows the parser's, and it is no job of this library to
/// offer YAML. It cannot live in the command: the reader here is built on it, and a copy would let
/// the two differ in their limits and their messages.
#[doc(hidden)]
pub mod internal {
    pub use super::error::{Fault, Position, quoted};
    pub use super::source::{check_intact, file_error, with_text};
    pub use super::suggest::did_you_mean;
    pub use super::task_set::task_set_from;
    pub use super::yaml::Value;
}
