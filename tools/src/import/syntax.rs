//! The library's YAML tree and its wording of faults, so that foreign files are read with the same
//! limits and messages as ours. They are not public, and only this file names their hidden module.

pub use dagrt::file::internal::{
    Fault, Position, Value, check_intact, did_you_mean, file_error, quoted, task_set_from,
    with_text,
};
