//! `dagrt serve`: keep some cores, and run the tasks that `dagrt ctl` adds.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use dagrt::analysis::{Overheads, Test};
use dagrt::file::TaskSetFile;
use dagrt::model::{Cores, Isolation, Order, Policy, limits};

use crate::execution::launch::HostArgs;
use crate::execution::loading::LoadArgs;
use crate::input::{
    cores_parser, isolation_parser, order_parser, policy_parser, test_parser, warn_of_global_flags,
};
use crate::plugin::isolated::Settings;
use crate::process::{Failure, Outcome};
use crate::service::{self, Options, log};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Whoever can use the socket can load code into this process. A plugin's crash ends the service,
unless its task is isolated.

Example:
  dagrt serve --socket ./dagrt.sock --state ./state --cpus 2,3")]
pub struct Args {
    /// The Unix socket to listen on. Only this user and root can use it
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// The folder that keeps the tasks across restarts
    #[arg(long, value_name = "DIR")]
    state: PathBuf,
    /// The number of cores [default: every CPU this process may use]
    #[arg(long, value_name = "N", value_parser = cores_parser())]
    cores: Option<usize>,
    /// The kernel ids of the CPUs to run on, isolated ones too, such as 2,3
    #[arg(long, value_name = "IDS", value_delimiter = ',', conflicts_with = "cores")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(..limits::CORES as u64))]
    cpus: Vec<usize>,
    /// How the cores are shared [default: global]
    #[arg(long, value_name = "NAME", value_parser = policy_parser())]
    policy: Option<Policy>,
    /// The schedulability test of the global policy [default: theorem1]
    #[arg(long, value_name = "NAME", value_parser = test_parser())]
    test: Option<Test>,
    /// Where the critical path ranks in a dag-job [default: lazy-cpath]
    #[arg(long, value_name = "NAME", value_parser = order_parser())]
    order: Option<Order>,
    /// Where the plugins of a task without `isolation` run, stored tasks too [default: none]
    #[arg(long, value_name = "NAME", value_parser = isolation_parser(), overrides_with = "isolation")]
    isolation: Option<Isolation>,
    /// Take the executor's overheads as zero
    #[arg(long)]
    ideal: bool,
    /// A task-set file with `tasks: []`, for its cores, policy, idle, admission, order and overheads; flags win
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    #[command(flatten)]
    host: HostArgs,
    #[command(flatten)]
    loading: LoadArgs,
    /// Serve Prometheus metrics on this address, such as 127.0.0.1:9464
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<SocketAddr>,
    /// How many records of the schedule to keep for `ctl report`, at about 100 bytes each
    #[arg(long, value_name = "N", default_value_t = 25_000)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(..=1_000_000))]
    keep: usize,
    /// Keep the stored tasks but start none, so that any can be removed first
    #[arg(long)]
    no_restore: bool,
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t = log::Format::Text)]
    log_format: log::Format,
    /// The least that is logged
    #[arg(long, value_name = "LEVEL", value_enum, default_value_t = log::Level::Info)]
    log_level: log::Level,
}

pub fn run(args: Args) -> Outcome {
    let settings = args.settings()?;
    args.loading.apply(Settings {
        default: args.isolation.unwrap_or_default(),
        cores: settings.cores().count(),
        is_service: true,
        ..args.host.for_children()
    });
    service::serve(Options {
        socket: &args.socket,
        state: &args.state,
        settings,
        host: &args.host,
        metrics: args.metrics,
        keep: args.keep,
        restores: !args.no_restore,
        log: (args.log_format, args.log_level),
    })
}

impl Args {
    fn settings(&self) -> Result<TaskSetFile, Failure> {
        let file = match &self.settings {
            Some(path) => TaskSetFile::read(path).map_err(Failure::input)?,
            None => TaskSetFile::new(Vec::new()),
        };
        if !file.chains().is_empty() {
            return Err(Failure::input(
                "the file of --settings has chains; add them with `dagrt ctl`",
            ));
        }
        if !file.tasks().is_empty() {
            return Err(Failure::input(
                "the file of --settings has tasks; write `tasks: []`, and add them with `dagrt ctl`",
            ));
        }
        let cores = match (self.cores, file.cores()) {
            // Fewer cores than the file lists are the first of them, not other CPUs.
            (Some(count), Cores::Ids(ids)) if count <= ids.len() => Cores::Ids(ids[..count].into()),
            (Some(count), _) => Cores::Count(count),
            (None, stated) if self.cpus.is_empty() => stated.clone(),
            (None, _) => Cores::Ids(self.cpus.clone()),
        };
        let (test, order) = (self.test.unwrap_or(file.test()), self.order.unwrap_or(file.order()));
        let overheads = if self.ideal { Overheads::ZERO } else { file.overheads() };
        let policy = self.policy.unwrap_or(file.policy());
        warn_of_global_flags(policy, self.test, self.order);
        let file = file.with_cores(cores).with_policy(policy);
        Ok(file.with_test(test).with_order(order).with_overheads(overheads))
    }
}
