//! What a command is given: its task-set file, and the flags that several commands share.

mod args;
pub mod load;
pub mod percent;

pub use args::{
    Input, InputArgs, cores_parser, isolation_parser, order_parser, positive_time, test_parser,
};
