//! The `dagrt` command.
//!
//! A module imports only from those above it in this table.
//!
//! | Module | Holds |
//! |---|---|
//! | [`process`] | Exit codes, signals, and the thread that sets plugins up |
//! | [`output`] | The terminal, tables, progress bars and saved files |
//! | [`import`] | Readers of other tools' task graphs |
//! | [`input`] | Loading a task-set file, and the flags that commands share |
//! | [`plugin`] | Loading and calling shared libraries |
//! | [`execution`] | Running a set on this host, and calibration |
//! | [`results`] | Verdicts and statistics as text and JSON |
//! | [`report`] | A recording as text, a page and other tools' formats |
//! | [`study`] | Random sets, acceptance plots and the falsifier |
//! | [`service`] | The service, its protocol and its client |
//! | [`commands`] | Each command's flags and steps |

mod commands;
mod execution;
mod import;
mod input;
mod output;
mod plugin;
mod process;
mod report;
mod results;
mod service;
mod study;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let exit =
        match plugin::isolated::run_if_child().unwrap_or_else(|| commands::Cli::parse().run()) {
            Ok(exit) => exit,
            Err(failure) => {
                output::error(&failure);
                failure.exit()
            }
        };
    if !process::plugin_thread::slow_calls().is_empty() {
        // A library's destructors must not run while a thread is still in its code.
        exit.end_now();
    }
    exit.into()
}
