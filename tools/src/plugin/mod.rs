//! `call` nodes: functions in shared libraries, through the interface of `include/dagrt.h`.
//!
//! Loading a library runs its code in this process. Whoever names one vouches that it keeps to the
//! header, and every `unsafe` call into it rests on that.

mod abi;
mod buffer;
mod code;
pub mod crash;
mod error;
mod fence;
mod growth;
mod library;
mod maps;
mod signals;
mod task;
mod warnings;

use std::path::Path;

use dagrt::model::Task;
use dagrt::{BoundTask, Mode};

use crate::process::Failure;
use error::within;
pub use fence::check as restore_signal_handlers;
pub use library::has_changed;
use task::Loaded;

/// Gives `tasks` their code, with relative libraries counted from `folder`. No set-up runs until
/// every library, symbol and buffer is there.
pub fn load_all(tasks: &[Task], folder: &Path) -> Result<Vec<BoundTask>, Failure> {
    let loaded: Vec<Loaded> =
        tasks.iter().map(|task| Loaded::new(task, folder)).collect::<Result<_, _>>()?;
    loaded.into_iter().map(Loaded::set_up).collect()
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
    [warnings::current(mode), library::split_versions()].concat()
}
