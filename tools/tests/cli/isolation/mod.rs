//! Tasks whose plugins run in a process of their own. The service's part is in `service::isolation`.

mod admission;
mod faults;
mod habits;
mod halts;
mod scheduling;

use crate::common::{Said, dagrt};

/// `dagrt run --json`, with every task that has plugins isolated.
fn run(file: &str, duration: &str, flags: &[&str]) -> Said {
    crate::libraries::forbid_core_dumps();
    dagrt(
        [&["run", file, "--json", "--isolation", "process", "--duration", duration], flags]
            .concat(),
    )
}

/// Some of the counts of task `index`.
fn counts<const N: usize>(said: &Said, index: usize, keys: [&str; N]) -> [u64; N] {
    keys.map(|key| said.json()["tasks"][index][key].as_u64().unwrap())
}
