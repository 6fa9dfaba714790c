//! The files that `run`, `simulate`, `report` and `ctl report` can write, from their flags to their last byte.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use clap::builder::RangedU64ValueParser;
use dagrt::text::escaped;
use dagrt::trace::{Recorder, Recording};

use super::data::{Data, Origin, contents, on_job, totals};
use super::hdr_log::{Clock, HdrLog};
use super::{csv, dot, html, trace_json};
use crate::output::{self, Destination};
use crate::process::Failure;

/// The most records, which take 1 GB.
const MOST_KEPT: u64 = 10_000_000;

/// What any recording can be turned into.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Output files")]
pub struct ViewArgs {
    /// Write one self-contained HTML page: verdict, tail latencies, timeline, DAGs and host
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
    /// Write the schedule as Trace Event JSON, for Perfetto
    #[arg(long, value_name = "OUT.json")]
    trace: Option<PathBuf>,
    /// Write one row for each dag-job
    #[arg(long, value_name = "OUT.csv")]
    csv: Option<PathBuf>,
    /// Write the DAGs with their critical paths, for Graphviz
    #[arg(long, value_name = "OUT.dot")]
    dot: Option<PathBuf>,
}

/// The same, and what can be written only as it happens.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Output files")]
pub struct RecordArgs {
    #[command(flatten)]
    views: ViewArgs,
    /// Write each second's response times as an HdrHistogram interval log
    #[arg(long, value_name = "OUT.hlog")]
    hdr_log: Option<PathBuf>,
    /// Save the recording, for `dagrt report`
    #[arg(long, value_name = "OUT.json")]
    save: Option<PathBuf>,
    /// How many records of the schedule to keep for --report, --trace and --save, at about 100
    /// bytes each [default: 100000]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=MOST_KEPT))]
    keep: Option<usize>,
}

/// What a recording of a running service can be turned into.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Output files")]
pub struct SnapshotArgs {
    #[command(flatten)]
    views: ViewArgs,
    /// Save the recording, for `dagrt report`
    #[arg(long, value_name = "OUT.json")]
    save: Option<PathBuf>,
}

/// The files that grow with each dag-job.
#[derive(Default)]
struct Streams {
    csv: Option<Destination>,
    hdr_log: Option<HdrLog>,
}

#[derive(Default)]
pub struct Outputs {
    title: String,
    keep: Option<usize>,
    report: Option<Destination>,
    trace: Option<Destination>,
    dot: Option<Destination>,
    save: Option<Destination>,
    streams: Arc<Mutex<Streams>>,
    is_streamed: bool,
}

/// Opens the files of one command, which must all differ.
struct Opener<'a> {
    input: &'a Path,
    taken: Vec<(&'static str, PathBuf)>,
}

impl Opener<'_> {
    fn open(
        &mut self,
        flag: &'static str,
        path: &Option<PathBuf>,
    ) -> Result<Option<Destination>, Failure> {
        let Some(path) = path else { return Ok(None) };
        let destination = Destination::open(flag, path, self.input)?;
        if let Some(target) = destination.target() {
            if let Some((other, _)) = self.taken.iter().find(|(_, taken)| taken == target) {
                let path = escaped(path.display());
                return Err(Failure::input(format!("{other} and {flag} both name {path}")));
            }
            self.taken.push((flag, target.into()));
        }
        Ok(Some(destination))
    }

    fn views(&mut self, args: &ViewArgs, hdr_log: Option<HdrLog>) -> Result<Outputs, Failure> {
        let name = self.input.file_name().filter(|_| !crate::input::load::is_stdin(self.input));
        let mut csv = self.open("--csv", &args.csv)?;
        csv.iter_mut().for_each(|csv| csv.append(csv::header));
        Ok(Outputs {
            title: name.map_or("standard input".into(), |name| name.to_string_lossy().into()),
            report: self.open("--report", &args.report)?,
            trace: self.open("--trace", &args.trace)?,
            dot: self.open("--dot", &args.dot)?,
            streams: Arc::new(Mutex::new(Streams { csv, hdr_log })),
            ..Outputs::default()
        })
    }
}

impl ViewArgs {
    pub fn open(&self, input: &Path) -> Result<Outputs, Failure> {
        Opener { input, taken: Vec::new() }.views(self, None)
    }
}

impl SnapshotArgs {
    pub fn open(&self, socket: &Path) -> Result<Outputs, Failure> {
        let mut opener = Opener { input: socket, taken: Vec::new() };
        let save = opener.open("--save", &self.save)?;
        Ok(Outputs { save, ..opener.views(&self.views, None)? })
    }
}

impl RecordArgs {
    /// Call it before the work, so that no long run is lost to a mistake in a path.
    pub fn open(&self, input: &Path, clock: Clock) -> Result<Outputs, Failure> {
        let mut opener = Opener { input, taken: Vec::new() };
        let hdr_log = opener.open("--hdr-log", &self.hdr_log)?.map(|file| HdrLog::new(file, clock));
        let save = opener.open("--save", &self.save)?;
        Ok(Outputs {
            keep: self.keep,
            save,
            is_streamed: true,
            ..opener.views(&self.views, hdr_log)?
        })
    }
}

impl Outputs {
    fn keeps_schedule(&self) -> bool {
        self.report.is_some() || self.trace.is_some() || self.save.is_some()
    }

    fn has_streams(&self) -> bool {
        let streams = self.streams.lock().unwrap_or_else(PoisonError::into_inner);
        streams.csv.is_some() || streams.hdr_log.is_some()
    }

    pub fn is_empty(&self) -> bool {
        !self.keeps_schedule() && !self.has_streams() && self.dot.is_none()
    }

    /// A recorder that keeps what these files need, and feeds those that are streamed.
    pub fn recorder(&self) -> Recorder {
        let recorder = match self.keeps_schedule() {
            true => self.keep.map_or_else(Recorder::new, Recorder::with_capacity),
            false => Recorder::with_capacity(0),
        };
        if self.has_streams() {
            let streams = self.streams.clone();
            on_job(&recorder, move |task, job| {
                let Streams { csv, hdr_log } =
                    &mut *streams.lock().unwrap_or_else(PoisonError::into_inner);
                let deadline = output::ns(task.deadline());
                csv.iter_mut()
                    .for_each(|csv| csv.append(|out| csv::row(out, task.name(), deadline, job)));
                hdr_log.iter_mut().for_each(|log| log.record(task.name(), job));
            });
        }
        recorder
    }

    /// Writes every file that it can, and then fails if any could not be.
    pub fn write(self, recording: &Recording) -> Result<(), Failure> {
        let data = contents(recording);
        self.say_what_is_missing(data);
        let Streams { mut csv, hdr_log } =
            std::mem::take(&mut *self.streams.lock().unwrap_or_else(PoisonError::into_inner));
        let Self { title, mut report, mut trace, mut dot, mut save, .. } = self;
        save.iter_mut().for_each(|file| file.append(|out| recording.write_to(out)));
        report.iter_mut().for_each(|file| file.append(|out| html::write(out, &title, data)));
        trace.iter_mut().for_each(|file| file.append(|out| trace_json::write(out, data)));
        dot.iter_mut().for_each(|file| file.append(|out| dot::write(out, data)));
        if !self.is_streamed {
            csv.iter_mut().for_each(|file| file.append(|out| csv::kept_rows(out, data)));
        }

        // A rejection gets its page, but does not replace an earlier run's measurements with none.
        let mut measured = vec![trace, csv, hdr_log.map(HdrLog::finish)];
        if data.setting.origin == Origin::Rejection && self.is_streamed {
            measured.clear();
        }
        let files = [save, report, dot].into_iter().chain(measured).flatten();
        let failures: Vec<String> = files
            .filter_map(|file| file.commit().err())
            .map(|failure| failure.to_string())
            .collect();
        if failures.is_empty() { Ok(()) } else { Err(Failure::host(failures.join("\n"))) }
    }

    fn say_what_is_missing(&self, data: &Data) {
        let (jobs, kept) = (totals(data).jobs, data.jobs.len() as u64);
        if self.has_streams() && !self.is_streamed && kept < jobs {
            output::note(format!(
                "the recording, and so the CSV, has {kept} of the {jobs} dag-jobs"
            ));
        }
        if self.has_streams() && self.is_streamed && data.losses.events > 0 {
            output::warning(
                "trace events were lost, so the CSV and the histogram log may lack dag-jobs",
            );
        }
        if self.report.is_some() || self.trace.is_some() {
            super::text::schedule_losses(data).inspect(|note| output::note(note));
        }
    }
}
