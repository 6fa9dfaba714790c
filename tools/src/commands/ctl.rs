//! `dagrt ctl`: the service's client.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use dagrt::file::TaskSetFile;
use dagrt::text::escaped;
use dagrt::units;
use serde::de::DeserializeOwned;
use serde_json::Value;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_shutdown;

use super::report;
use crate::input::{load, positive_time};
use crate::output;
use crate::process::{Exit, Failure, Outcome};
use crate::report::SnapshotArgs;
use crate::service::client::{self, Reply};
use crate::service::protocol::{Fired, Removed, Request, Status};
use crate::service::view;

const PAUSE: Duration = Duration::from_millis(50);
/// Moves to the top of the terminal and clears it.
const CLEAR: &str = "\x1b[H\x1b[J";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The service's socket (required)
    #[arg(long, value_name = "PATH", global = true)]
    socket: Option<PathBuf>,
    /// Print the service's answer as one JSON document; `watch` prints one on each line
    #[arg(long, global = true)]
    json: bool,
    /// How long to wait for an answer
    #[arg(long, value_name = "D", global = true, default_value = "60s", value_parser = positive_time)]
    timeout: Duration,
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Admit and start all of a file's tasks, or none
    Add {
        /// The task-set file; `-` reads standard input
        file: PathBuf,
        /// Give the verdict, and load and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Keep trying for this long while only removed tasks are in the way
        #[arg(long, value_name = "D", value_parser = units::parse)]
        wait: Option<Duration>,
    },
    /// Swap running tasks for a file's tasks of the same names, all or none and without a gap
    ///
    /// A task whose timing alone has changed keeps its plugins' state. One with other nodes, edges or
    /// calls, or whose library file has changed, is set up anew. If the change is refused, the old
    /// tasks go on.
    #[command(after_help = "\
Examples:
  dagrt ctl --socket ./dagrt.sock replace faster.yaml --dry-run
  dagrt ctl --socket ./dagrt.sock replace landing.yaml --add --remove survey")]
    Replace {
        /// The task-set file; `-` reads standard input
        file: PathBuf,
        /// Give the verdict, and load and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Add the file's tasks that have new names, in the same step
        #[arg(long)]
        add: bool,
        /// Remove this task in the same step; may be given more than once
        #[arg(long, value_name = "NAME")]
        remove: Vec<String>,
    },
    /// Stop a task and forget it
    Remove {
        /// The task's name
        name: String,
        /// Forget the chain with this name instead, and leave its tasks running
        #[arg(long)]
        chain: bool,
    },
    /// Release a task that has `release: trigger`, once
    Fire {
        /// The task's name
        name: String,
    },
    /// Show each task's observed response times beside its deadline and bound
    Status,
    /// Show the status again and again, until Ctrl-C
    Watch {
        /// The time between updates
        #[arg(long, value_name = "D", default_value = "1s", value_parser = positive_time)]
        interval: Duration,
        /// Stop after this many updates
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
    },
    /// Show the service's recording so far, and save it as a page or in other formats
    #[command(after_help = "\
Example:
  dagrt ctl --socket ./dagrt.sock report --report service.html --save service.json")]
    Report(SnapshotArgs),
}

pub fn run(args: Args) -> Outcome {
    match &args.action {
        Action::Add { file, dry_run, wait } => {
            let ((task_set, folder), began) = (read(file)?, Instant::now());
            let request = Request::Add { task_set, folder, dry_run: *dry_run };
            let mut reply = args.ask(&request)?;
            while reply.fits_later() && wait.is_some_and(|wait| began.elapsed() < wait) {
                std::thread::sleep(PAUSE);
                reply = args.ask(&request)?;
            }
            args.show(&reply, view::added)
        }
        &Action::Replace { ref file, dry_run, add, ref remove } => {
            let ((task_set, folder), remove) = (read(file)?, remove.clone());
            let request = Request::Replace { task_set, folder, dry_run, add, remove };
            args.show(&args.ask(&request)?, view::replaced)
        }
        Action::Fire { name } => {
            args.show(&args.ask(&Request::Fire { name: name.clone() })?, |it: &Fired| {
                let when =
                    if it.deferred { "; its release waits for its period to pass" } else { "" };
                format!("Fired `{}`{when}", escaped(name))
            })
        }
        Action::Remove { name, chain } => {
            let reply = args.ask(&match (name.clone(), chain) {
                (name, true) => Request::RemoveChain { name },
                (name, false) => Request::Remove { name },
            })?;
            args.show(&reply, |_: &Removed| format!("Removed `{}`", escaped(name)))
        }
        Action::Status => args.show(&args.ask(&Request::Status {})?, |now| view::status(now, None)),
        Action::Watch { interval, count } => args.watch(*interval, count.unwrap_or(u64::MAX)),
        Action::Report(outputs) => {
            let outputs = outputs.open(args.socket()?)?;
            report::show(&client::recording(args.socket()?, args.timeout)?, outputs, args.json)
        }
    }
}

impl Args {
    fn socket(&self) -> Result<&Path, Failure> {
        let missing = || Failure::input("name the service's socket with `--socket PATH`");
        self.socket.as_deref().ok_or_else(missing)
    }

    fn ask(&self, request: &Request) -> Result<Reply, Failure> {
        client::ask(self.socket()?, request, self.timeout)
    }

    fn show<T: DeserializeOwned>(&self, reply: &Reply, text: impl Fn(&T) -> String) -> Outcome {
        reply.warnings().for_each(output::warning);
        if !matches!(reply.exit(), Exit::Success | Exit::Rejected) {
            output::error(reply.refusal());
        }
        match reply.exit() {
            _ if self.json => output::json_as_it_is(&reply.document)?,
            Exit::Success => output::text(text(&reply.body()?))?,
            Exit::Rejected => output::text(reply.refusal())?,
            _ => {}
        }
        Ok(reply.exit())
    }

    fn watch(&self, interval: Duration, count: u64) -> Outcome {
        // There is nothing to finish, so a signal ends it at once, also while it waits for an answer.
        for signal in [SIGINT, SIGTERM] {
            register_conditional_shutdown(signal, Exit::Success as i32, Arc::new(true.into()))
                .map_err(|error| Failure::host(format!("cannot handle signals: {error}")))?;
        }
        let mut earlier = None;
        for update in 0..count {
            if update > 0 {
                std::thread::sleep(interval);
            }
            let reply = self.ask(&Request::Status {})?;
            if reply.exit() != Exit::Success {
                return Err(Failure::host(reply.refusal()));
            }
            // Unlike other output, this must notice that its reader has gone, or it would never end.
            let mut out = io::stdout().lock();
            let frame = self.frame(&reply, &mut earlier, out.is_terminal())?;
            match out.write_all(frame.as_bytes()).and_then(|()| out.flush()) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                Err(error) => {
                    return Err(Failure::host(format!("cannot show the status: {error}")));
                }
            }
        }
        Ok(Exit::Success)
    }

    /// One update. Its status becomes the `earlier` one of the next.
    fn frame(
        &self,
        reply: &Reply,
        earlier: &mut Option<Status>,
        is_terminal: bool,
    ) -> Result<String, Failure> {
        if self.json {
            return Ok(output::printable_json(&format!("{}\n", reply.document)));
        }
        let status = reply.body()?;
        let mut text = view::status(&status, earlier.as_ref());
        *earlier = Some(status);
        text.extend(reply.warnings().map(|warning| format!("\n\nWarning: {warning}")));
        Ok(format!("{}{}\n\n", if is_terminal { CLEAR } else { "" }, output::printable(&text)))
    }
}

/// The file's text and folder. It is read here too, so that a mistake in it is shown with its name and line.
fn read(path: &Path) -> Result<(Value, Option<PathBuf>), Failure> {
    let source = load::source(path).map_err(Failure::input)?;
    TaskSetFile::from_source(&source).map_err(|error| {
        // Where it can be read again, `load` also recognises another tool's file.
        let again = (path.is_file() && !load::is_stdin(path)).then(|| load::load(path));
        again.and_then(Result::err).unwrap_or_else(|| Failure::input(error))
    })?;
    let folder = source.folder().map(Path::to_owned);
    Ok((source.text().into(), folder))
}
