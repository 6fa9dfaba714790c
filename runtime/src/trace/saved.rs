//! A recording as a file: one JSON document with a format name and a version.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Recording;
use super::data::{Data, TaskRecord};
use crate::model::{Idle, limits};

const FORMAT: &str = "dagrt-recording";
/// The newest version of the format.
const VERSION: u64 = 1;
/// Beyond any real count, and so low that no sum of counts overflows.
const MOST_JOBS: u64 = 1 << 56;

/// Why a text is not a recording that this release can read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RecordingError(String);

#[derive(Serialize)]
struct Document<'a> {
    format: &'static str,
    version: u64,
    #[serde(flatten)]
    data: &'a Data,
}

#[derive(Deserialize)]
struct Header {
    format: Option<Value>,
    version: Option<Value>,
}

impl Recording {
    /// Writes the file that `dagrt report` reads. It appears whole or not at all. Needs the cargo
    /// feature `recording`, like [`write_to`](Self::write_to) and [`parse`](Self::parse).
    ///
    /// # Errors
    ///
    /// If the file cannot be created, written or put in place. A regular file that was at `path` is
    /// then as it was.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
        let path = path.as_ref();
        // Renaming would replace a link, a pipe or a device, and not write to it.
        let path = &fs::canonicalize(path).unwrap_or_else(|_| path.into());
        if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return self.write_to(File::create(path)?);
        }
        let name = format!(".dagrt-{}-{}.tmp", std::process::id(), DRAFTS.fetch_add(1, Relaxed));
        let draft = path.with_file_name(name);
        let file = File::create_new(&draft)?;
        let written = self.write_to(&file).and_then(|()| file.sync_all());
        written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| _ = fs::remove_file(&draft))
    }

    /// Writes what [`save`](Self::save) puts in the file.
    ///
    /// # Errors
    ///
    /// Those of `writer`.
    pub fn write_to(&self, writer: impl Write) -> io::Result<()> {
        let mut writer = BufWriter::new(writer);
        serde_json::to_writer(
            &mut writer,
            &Document { format: FORMAT, version: VERSION, data: &self.0 },
        )?;
        writer.write_all(b"\n")?;
        writer.flush()
    }

    /// Reads the text of a saved recording, of this release or an earlier one.
    ///
    /// # Errors
    ///
    /// If the text is no recording, is damaged, or has a newer version than this release reads.
    pub fn parse(text: &str) -> Result<Self, RecordingError> {
        let text = text.trim_start_matches('\u{feff}');
        let foreign = || {
            RecordingError("this is not a dagrt recording; `dagrt run --save` writes one".into())
        };
        let damaged = |what| RecordingError(format!("the recording is damaged: {what}"));
        let header: Header = serde_json::from_str(text).map_err(|error| {
            if text.contains(FORMAT) { damaged(error.to_string()) } else { foreign() }
        })?;
        if header.format.is_none_or(|format| format != FORMAT) {
            return Err(foreign());
        }
        match header.version.and_then(|version| version.as_u64()) {
            Some(VERSION) => {}
            Some(newer @ VERSION..) => {
                return Err(RecordingError(format!(
                    "the recording has version {newer}, and this dagrt reads up to {VERSION}; \
                     install a newer one"
                )));
            }
            _ => return Err(damaged("`version` is not a whole number from 1 up".into())),
        }
        let mut data: Data =
            serde_json::from_str(text).map_err(|error| damaged(error.to_string()))?;
        validate(&data).map_err(damaged)?;
        if data.setting.mode.is_some() {
            data.setting.idle.get_or_insert_with(|| Idle::Sleep.name().into());
        }
        Ok(Self(data))
    }
}

/// Checks all that a reader relies on, so that none has to.
fn validate(data: &Data) -> Result<(), String> {
    let cores = data.setting.cores;
    if !(1..=limits::CORES).contains(&cores) {
        return Err(format!("`cores` is not within 1 to {}", limits::CORES));
    }
    let exists = |task: usize, node: Option<usize>| {
        data.tasks.get(task).is_some_and(|task| node.is_none_or(|node| node < task.nodes.len()))
    };
    let stray = "refers to a task, a subtask or a core that is not there";
    let backwards = "ends before it starts";
    each("tasks", &data.tasks, "has edges that do not form a DAG of its subtasks", is_dag)?;
    let misplaced = "has steps that do not hold each subtask once, on a core that is there";
    each("tasks", &data.tasks, misplaced, |task| is_placed(task, cores))?;
    let mut total = 0u64;
    each("tasks", &data.tasks, "has an impossible count", |task| {
        let causes = task.causes.iter().flat_map(|count| [count.misses, count.broken_bounds]);
        let counts = [task.jobs, task.misses, task.overruns, task.skipped, task.failures];
        total = causes.chain(counts).fold(total, u64::saturating_add);
        total <= MOST_JOBS
    })?;
    each("incidents", &data.incidents, stray, |incident| exists(incident.task, None))?;
    each("windows", &data.windows, backwards, |(from, to)| from <= to)?;
    each("spans", &data.spans, stray, |span| {
        exists(span.task, Some(span.node)) && span.core < cores
    })?;
    each("spans", &data.spans, backwards, |span| span.start_ns <= span.end_ns)?;
    each("jobs", &data.jobs, stray, |job| exists(job.task, None))?;
    each("marks", &data.marks, stray, |mark| {
        mark.task.map_or(mark.node.is_none(), |task| exists(task, mark.node))
            && mark.core.is_none_or(|core| core < cores)
    })
}

fn each<T>(
    list: &str,
    items: &[T],
    fault: &str,
    mut is_valid: impl FnMut(&T) -> bool,
) -> Result<(), String> {
    match items.iter().position(|item| !is_valid(item)) {
        Some(index) => Err(format!("`{list}[{index}]` {fault}")),
        None => Ok(()),
    }
}

fn is_placed(task: &TaskRecord, cores: usize) -> bool {
    let Some(placement) = &task.placement else { return true };
    let mut nodes = Vec::from_iter(placement.steps.iter().flat_map(|step| &step.nodes).copied());
    nodes.sort_unstable();
    placement.steps.iter().map(|step| step.core).chain([placement.home]).all(|core| core < cores)
        && nodes.into_iter().eq(0..task.nodes.len())
}

/// Takes away subtasks that nothing waits for, until none is left.
fn is_dag(task: &TaskRecord) -> bool {
    let edges = || task.nodes.iter().flat_map(|node| &node.after);
    if task.nodes.is_empty()
        || edges().chain(&task.critical_path).any(|&node| node >= task.nodes.len())
    {
        return false;
    }
    let mut successors = vec![0usize; task.nodes.len()];
    edges().for_each(|&node| successors[node] += 1);
    let mut free: Vec<usize> =
        (0..successors.len()).filter(|&node| successors[node] == 0).collect();
    while let Some(node) = free.pop() {
        for &before in &task.nodes[node].after {
            successors[before] -= 1;
            free.extend((successors[before] == 0).then_some(before));
        }
    }
    successors.iter().all(|&count| count == 0)
}
