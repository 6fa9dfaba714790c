//! `call` nodes: functions in shared libraries, through the interface of `include/dagrt.h`.
//!
//! Loading a library runs its code in this process, or in an [`isolated`] one. Whoever names one vouches that it keeps to the
//! header, and every `unsafe` call into it rests on that.

mod abi;
mod buffer;
mod channels;
mod code;
pub mod crash;
pub mod doorbell;
mod error;
mod fence;
mod growth;
pub mod isolated;
mod library;
mod log_line;
mod maps;
mod shared_file;
mod signals;
mod task;
mod warnings;

use std::path::Path;

use dagrt::model::{Isolation, Task};
use dagrt::{BoundTask, Mode};

use crate::process::Failure;
use error::within;
pub use fence::check as restore_signal_handlers;

enum Loaded<'a> {
    Here(task::Loaded<'a>),
    Isolated(isolated::Loaded),
}

/// Gives `tasks` their code, with relative libraries counted from `folder`. No set-up runs until
/// every library, symbol and buffer is there.
pub fn load_all(tasks: &[Task], folder: &Path) -> Result<Vec<BoundTask>, Failure> {
    let load = |task| match Task::isolation(task) {
        Isolation::Process if task.dag().nodes().iter().any(|node| node.call().is_some()) => {
            isolated::Loaded::new(task, folder).map(Loaded::Isolated)
        }
        _ => task::Loaded::new(task, folder).map(Loaded::Here),
    };
    let loaded: Vec<Loaded> = tasks.iter().map(load).collect::<Result<_, _>>()?;
    let set_up = |loaded| match loaded {
        Loaded::Here(task) => task.set_up(),
        Loaded::Isolated(task) => task.set_up(),
    };
    loaded.into_iter().map(set_up).collect()
}

/// Whether loading the version with this liability again would give it other code, or a process that
/// it has lost.
pub fn has_changed(version: &crash::Liability) -> bool {
    library::has_changed(|site| site.liability() == version) || isolated::has_changed(version)
}

/// Checks that each library's file is there, and loads none.
pub fn find_all(tasks: &[Task], folder: &Path) -> Result<(), Failure> {
    for task in tasks {
        for node in task.dag().nodes() {
            let Some(call) = node.call() else { continue };
            library::locate(call, folder).map_err(|why| within(task, node, why))?;
        }
    }
    Ok(())
}

/// What the user should know of the plugins that are loaded now, in a runtime with this mode.
pub fn warnings(mode: Mode) -> Vec<String> {
    restore_signal_handlers();
    [warnings::current(mode), library::split_versions(), isolated::warnings()].concat()
}
