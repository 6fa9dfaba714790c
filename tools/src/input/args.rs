//! The task-set file that a command works on, and the flags that override its settings.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, RangedU64ValueParser, TypedValueParser};
use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::file::TaskSetFile;
use dagrt::model::{Cores, Idle, Isolation, Order, Policy, limits};

use super::load::load;
use super::pins::Platform;
use crate::import::syntax::file_error;
use crate::output;
use crate::process::Failure;

#[derive(Debug, clap::Args)]
pub struct InputArgs {
    /// The task-set file; `-` reads standard input
    pub file: PathBuf,
    /// The number of cores [default: the file's `cores`, or every CPU this process may use]
    #[arg(long, value_name = "N", value_parser = cores_parser())]
    pub cores: Option<usize>,
    /// How the cores are shared [default: the file's `policy`, or global]
    #[arg(long, value_name = "NAME", value_parser = policy_parser())]
    pub policy: Option<Policy>,
    /// The schedulability test of the global policy [default: the file's `admission`, or theorem1]
    #[arg(long, value_name = "NAME", value_parser = test_parser())]
    pub test: Option<Test>,
    /// Take the executor's overheads as zero
    #[arg(long)]
    pub ideal: bool,
    /// Where the critical path ranks in a dag-job [default: the file's `order`, or lazy-cpath]
    #[arg(long, value_name = "NAME", value_parser = order_parser())]
    pub order: Option<Order>,
    /// Where the plugins of a task without `isolation` run [default: none]
    #[arg(long, value_name = "NAME", value_parser = isolation_parser())]
    pub isolation: Option<Isolation>,
}

/// A task set, ready to be checked or run.
#[derive(Debug)]
pub struct Input {
    /// The file, with the flags applied to its settings.
    pub file: TaskSetFile,
    pub cores: usize,
    pub admission: Admission,
}

impl InputArgs {
    pub fn load(&self) -> Result<Input, Failure> {
        let (mut file, source) = load(&self.file)?;
        if let Some(count) = self.cores {
            let cores = match file.cores() {
                // Fewer cores than the file lists are the first of them, not other CPUs.
                Cores::Ids(ids) if count <= ids.len() => Cores::Ids(ids[..count].to_vec()),
                _ => Cores::Count(count),
            };
            file = file.with_cores(cores);
        }
        if let Some(policy) = self.policy {
            file = file.with_policy(policy);
        }
        warn_of_global_flags(file.policy(), self.test, self.order);
        if let Some(test) = self.test {
            file = file.with_test(test);
        }
        if let Some(order) = self.order {
            file = file.with_order(order);
        }
        if let Some(isolation) = self.isolation {
            let tasks = file.tasks().iter().map(|it| it.clone().with_default_isolation(isolation));
            let tasks = tasks.collect();
            file = file.with_tasks(tasks);
        }
        if self.ideal {
            file = file.with_overheads(Overheads::ZERO);
        }
        let cores = file.cores().count();
        if cores == 0 {
            return Err(Failure::host("cannot tell which CPUs this process may use; give --cores"));
        }
        let platform = Platform {
            policy: file.policy(),
            cores,
            to_get_lanes: match self.policy {
                Some(_) => "give `--policy lanes`, or remove the key",
                None => "add `policy: lanes` to the file, or give `--policy lanes`",
            },
            to_get_cores: if self.cores.is_some() { "raise --cores" } else { "raise `cores`" },
        };
        if let Some(fault) = platform.unkept_pin(file.tasks(), &source) {
            return Err(Failure::input(file_error(&source, fault)));
        }
        super::unreleased::warn(file.tasks());
        let admission = Admission::new(cores).policy(file.policy());
        let admission = admission.test(file.test()).overheads(file.overheads());
        let admission = admission.chains(file.chains().iter().cloned());
        Ok(Input { file, cores, admission })
    }
}

/// A file may name a test and an order for the times that it is run under global EDF. A flag is for
/// this time, so one that has no effect is a misunderstanding.
pub fn warn_of_global_flags(policy: Policy, test: Option<Test>, order: Option<Order>) {
    let flags = [test.map(|_| ("--test", "test")), order.map(|_| ("--order", "order"))];
    for (flag, what) in flags.into_iter().flatten().filter(|_| policy == Policy::Lanes) {
        output::warning(format!(
            "{flag} has no effect under lanes, which have their own {what}; it is for \
             `--policy global`"
        ));
    }
}

pub fn policy_parser() -> impl TypedValueParser<Value = Policy> {
    PossibleValuesParser::new(Policy::ALL.iter().map(|policy| policy.name()))
        .try_map(|name| Policy::from_name(&name).ok_or("no such policy"))
}

pub fn idle_parser() -> impl TypedValueParser<Value = Idle> {
    PossibleValuesParser::new(Idle::ALL.iter().map(|idle| idle.name()))
        .try_map(|name| Idle::from_name(&name).ok_or("no such way to idle"))
}

pub fn cores_parser() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=limits::CORES as u64)
}

pub fn test_parser() -> impl TypedValueParser<Value = Test> {
    PossibleValuesParser::new(Test::ALL.iter().map(|test| test.name()))
        .try_map(|name| Test::from_name(&name).ok_or("no such test"))
}

pub fn order_parser() -> impl TypedValueParser<Value = Order> {
    PossibleValuesParser::new(Order::ALL.iter().map(|order| order.name()))
        .try_map(|name| Order::from_name(&name).ok_or("no such order"))
}

pub fn isolation_parser() -> impl TypedValueParser<Value = Isolation> {
    let names = || Isolation::ALL.iter().map(|isolation| isolation.name());
    PossibleValuesParser::new(names()).try_map(move |name| {
        names().position(|it| it == name).map(|at| Isolation::ALL[at]).ok_or("no such isolation")
    })
}

pub fn positive_time(text: &str) -> Result<std::time::Duration, String> {
    let time = dagrt::units::parse(text).map_err(|error| error.to_string())?;
    if time.is_zero() { Err("it must be above zero".into()) } else { Ok(time) }
}
