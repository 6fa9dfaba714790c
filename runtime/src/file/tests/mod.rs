mod errors;
mod reading;
mod sizes;
mod wiring;
mod writing;

use super::{FileError, TaskSetFile};

const PLAIN: &str = "\
version: 1
tasks:
  - name: control
    period: 10ms
    nodes:
      - {name: sense, wcet: 500us}
      - {name: plan, wcet: 2ms, after: [sense]}
";

/// The plain file with the first `old` changed to `new`.
fn edited(old: &str, new: &str) -> Result<TaskSetFile, FileError> {
    assert!(PLAIN.contains(old), "{old}");
    TaskSetFile::parse(&PLAIN.replacen(old, new, 1))
}
