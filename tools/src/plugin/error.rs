//! Naming the node that a failure is about.

use dagrt::model::{Node, Task};
use dagrt::text::escaped;

use crate::process::{Exit, Failure};

/// Says which node a failure is about.
pub fn within(task: &Task, node: &Node, failure: Failure) -> Failure {
    let message =
        format!("task `{}`: node `{}`: {failure}", escaped(task.name()), escaped(node.name()));
    match failure.exit() {
        Exit::Host => Failure::host(message),
        _ => Failure::input(message),
    }
}
