//! Starting the service anew in the same process, without a stored task whose library hangs as it
//! loads. Nothing else frees the dynamic loader for the other tasks.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tracing::warn;

use super::control::HeldBack;
use super::log;
use crate::process::Failure;

/// Holds a JSON object.
const VARIABLE: &str = "DAGRT_HELD_BACK";

/// The tasks that this process has started anew without.
pub fn held_back() -> HeldBack {
    env::var(VARIABLE).ok().and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default()
}

/// Returns only if it fails.
pub fn without(task: String, reason: String) -> Failure {
    warn!(task, detail = reason, "starting anew without it");
    log::flush();
    let mut held_back = held_back();
    held_back.insert(task, reason);
    let mut args = env::args_os();
    let mut command = Command::new(env::current_exe().unwrap_or_else(|_| "/proc/self/exe".into()));
    command.arg0(args.next().unwrap_or_default()).args(args);
    let error = command.env(VARIABLE, serde_json::Value::from_iter(held_back).to_string()).exec();
    Failure::host(format!(
        "cannot start anew: {error}. Fix: start with --no-restore, and remove it"
    ))
}
