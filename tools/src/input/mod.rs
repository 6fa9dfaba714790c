//! What a command is given: its task-set file, and the flags that several commands share.

mod args;
pub mod load;
pub mod percent;
pub mod pins;
mod unreleased;

pub use args::{
    Input, InputArgs, cores_parser, idle_parser, isolation_parser, order_parser, policy_parser,
    positive_time, test_parser, warn_of_global_flags,
};
