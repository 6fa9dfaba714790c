//! One module for each command: its arguments and a `run` that returns the exit code.

mod calibrate;
mod check;
mod completions;
mod ctl;
mod doctor;
mod experiment;
mod falsify;
mod generate;
mod import;
mod man;
mod new;
mod profile;
mod report;
mod run;
mod schema;
mod serve;
mod simulate;

use clap::{CommandFactory, Parser};

use crate::execution::loading;
use crate::process::{EXIT_HELP, Outcome};

/// Check, simulate and run real-time DAG task sets on Linux multicore.
#[derive(Debug, Parser)]
#[command(name = "dagrt", version, after_help = EXIT_HELP)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Make a small project in Rust or C that builds, is admitted and runs
    New(new::Args),
    /// Say whether every deadline of a task set will hold, and why
    Check(check::Args),
    /// Show the ideal schedule of a task set, admitted or not
    Simulate(simulate::Args),
    /// Admit a task set, run it, and show observed response times beside the analytical ones
    Run(run::Args),
    /// Keep some cores, and run the tasks that are added over a Unix socket
    Serve(serve::Args),
    /// Add, remove and watch the tasks of a running service
    Ctl(ctl::Args),
    /// Turn a saved recording into tables, an HTML report, a trace, CSV or DOT
    Report(report::Args),
    /// Run a task set's subtasks, and write the file again with measured WCETs
    Profile(profile::Args),
    /// Measure this host's overheads, as the task-set file takes them
    Calibrate(calibrate::Args),
    /// Check this host for real-time work, and give the fix for each finding
    Doctor(doctor::Args),
    /// Convert other tools' task graphs into one task-set file, on standard output
    Import(import::Args),
    /// Print the task-set file's JSON Schema, for editors
    Schema(schema::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Print the manual page
    Man(man::Args),
    /// Write a seeded random task set to standard output
    Generate(generate::Args),
    /// Plot the share of random task sets that each test admits
    Experiment(experiment::Args),
    /// Search the simulator for a schedule that refutes a test or a bound
    Falsify(falsify::Args),
}

impl Cli {
    pub fn run(self) -> Outcome {
        match self.command {
            Command::New(args) => new::run(args),
            Command::Check(args) => check::run(args),
            Command::Simulate(args) => simulate::run(args),
            Command::Run(args) => loading::finish(run::run(args)),
            Command::Serve(args) => serve::run(args),
            Command::Ctl(args) => ctl::run(args),
            Command::Report(args) => report::run(args),
            Command::Profile(args) => loading::finish(profile::run(args)),
            Command::Calibrate(args) => calibrate::run(args),
            Command::Doctor(args) => doctor::run(args),
            Command::Import(args) => import::run(args),
            Command::Schema(args) => schema::run(args),
            Command::Completions(args) => completions::run(args, Self::command()),
            Command::Man(args) => man::run(args, Self::command()),
            Command::Generate(args) => generate::run(args),
            Command::Experiment(args) => experiment::run(args),
            Command::Falsify(args) => falsify::run(args),
        }
    }
}
