//! `dagrt schema`: the task-set file's JSON Schema.

use crate::output;
use crate::process::{Exit, Outcome};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  dagrt schema > task-set.schema.json
Then begin a task-set file with this line:
  # yaml-language-server: $schema=task-set.schema.json")]
pub struct Args {}

pub fn run(Args {}: Args) -> Outcome {
    output::raw(include_str!("../../task-set.schema.json"))?;
    Ok(Exit::Success)
}
