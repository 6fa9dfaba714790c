//! The state folder: the acknowledged tasks and chains, in one file that is replaced whole.

use std::collections::HashSet;
use std::fs::{DirBuilder, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use dagrt::file::{Source, TaskSetFile};
use dagrt::model::{Arrivals, Chain, ModelError, Task};
use dagrt::text::escaped;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::access::{is_trusted, lock};
use super::crashes::Crashes;
use super::reading;
use crate::output::atomic::{CommitError, Draft, Durability, sync_folder};
use crate::output::ns;
use crate::process::Failure;

const VERSION: u64 = 1;
const STATE: &str = "state.json";
const LOCK: &str = "lock";

/// One task. It is kept as text, so that one which cannot be read any more is still kept.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Stored {
    pub name: String,
    /// Where its relative libraries count from.
    pub folder: PathBuf,
    /// A task-set file with this task alone.
    task_set: String,
}

impl Stored {
    pub fn new(task: &Task, folder: &Path) -> Self {
        let task_set = TaskSetFile::new(vec![task.clone()]).to_yaml();
        Self { name: task.name().into(), folder: folder.into(), task_set }
    }

    pub fn task(&self) -> Result<Task, String> {
        let source = Source::from_bytes(self.task_set.as_bytes()).map_err(|why| why.to_string())?;
        let file = reading::task_set(&source).map_err(|why| why.to_string())?;
        match file.tasks() {
            [task] if task.name() == self.name => Ok(task.clone()),
            _ => Err("its stored `task_set` does not hold this task alone".into()),
        }
    }
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Document<T> {
    version: u64,
    tasks: Vec<T>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    chains: Vec<StoredChain>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct StoredChain {
    name: String,
    tasks: Vec<String>,
    deadline_ns: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    arrivals: Option<StoredArrivals>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct StoredArrivals {
    channel: String,
    delay_ns: u64,
    longest_gap_ns: Option<u64>,
}

impl StoredChain {
    fn new(chain: &Chain) -> Self {
        let deadline_ns = chain.deadline().map(ns);
        let arrivals = chain.arrivals().map(|it| StoredArrivals {
            channel: it.channel().into(),
            delay_ns: ns(it.delay()),
            longest_gap_ns: it.longest_gap().map(ns),
        });
        Self { name: chain.name().into(), tasks: chain.tasks().into(), deadline_ns, arrivals }
    }

    fn chain(self) -> Result<Chain, ModelError> {
        let mut chain = Chain::new(&self.name, self.tasks)?;
        if let Some(StoredArrivals { channel, delay_ns, longest_gap_ns }) = self.arrivals {
            let arrivals = Arrivals::new(&channel, Duration::from_nanos(delay_ns))?;
            let mut gap = longest_gap_ns.map(Duration::from_nanos).into_iter();
            chain = chain.with_arrivals(gap.try_fold(arrivals, Arrivals::with_longest_gap)?);
        }
        let mut deadline = self.deadline_ns.map(Duration::from_nanos).into_iter();
        deadline.try_fold(chain, Chain::with_deadline)
    }
}

#[derive(Default)]
pub struct State {
    pub tasks: Vec<Stored>,
    pub chains: Vec<Chain>,
}

/// A state folder that no other service uses for as long as this lives.
pub struct Store {
    folder: PathBuf,
    crashes: Crashes,
    _lock: File,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self, Failure> {
        let shown = escaped(folder.display());
        if folder.exists() && !folder.is_dir() {
            return Err(Failure::input(format!("{shown} is not a folder; choose another --state")));
        }
        let host = |error| Failure::host(format!("cannot use the state folder {shown}: {error}"));
        // A plugin may change the working folder.
        let folder = std::path::absolute(folder).map_err(host)?;
        create_durably(&folder).map_err(host)?;
        let lock = lock(&folder.join(LOCK)).map_err(host)?.ok_or_else(|| {
            Failure::host(format!("another dagrt service is using the state folder {shown}"))
        })?;
        Ok(Self { crashes: Crashes::open(&folder), folder, _lock: lock })
    }

    pub fn crashes(&self) -> &Crashes {
        &self.crashes
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(STATE)
    }

    /// A file that is refused is left as it is.
    pub fn read(&self) -> Result<State, Failure> {
        let path = self.path();
        let host =
            |error| Failure::host(format!("cannot read {}: {error}", escaped(path.display())));
        let mut file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
                return Ok(State::default());
            }
            opened => opened.map_err(host)?,
        };
        let metadata = file.metadata().map_err(host)?;
        if !is_trusted(metadata.uid()) || metadata.mode() & 0o002 != 0 {
            return Err(Failure::host(format!(
                "{} names code to load, but another user can write it. Fix: check it, then make \
                 it this user's own, with mode 600",
                escaped(path.display())
            )));
        }
        // Its bytes, and twice their contents.
        reading::check_room(metadata.len().saturating_mul(3))
            .map_err(|why| Failure::host(format!("{}: {why}", path.display())))?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(host)?;
        parse(&bytes)
            .map_err(|cause| Failure::input(format!("{}: {cause}", escaped(path.display()))))
    }

    /// Once this returns `Ok`, the tasks survive a crash or a power cut. Until then the file holds
    /// either them or what it held before, never a mixture.
    pub fn write<'a>(
        &self,
        tasks: impl Iterator<Item = &'a Stored>,
        chains: &[Chain],
    ) -> Result<(), WriteError> {
        let path = self.path();
        let replace = || {
            let chains = chains.iter().map(StoredChain::new).collect();
            let document = Document { version: VERSION, tasks: Vec::from_iter(tasks), chains };
            let draft = Draft::with_fixed_name(&path, 0o600)?;
            // In parts, so that a removal needs no memory.
            let mut out = BufWriter::new(draft.file());
            serde_json::to_writer_pretty(&mut out, &document).map_err(io::Error::from)?;
            out.write_all(b"\n").and_then(|()| out.flush())?;
            drop(out);
            draft.commit(Durability::ContentsAndName)
        };
        replace().map_err(|cause| WriteError { path, cause })
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write {}: {cause}", escaped(path.display()))]
pub struct WriteError {
    path: PathBuf,
    pub cause: CommitError,
}

fn parse(bytes: &[u8]) -> Result<State, String> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let damaged = |cause: &dyn std::fmt::Display| {
        format!(
            "the state is damaged ({}); repair it as JSON in UTF-8, or move it away to start \
             with no tasks",
            escaped(cause)
        )
    };
    // The version comes first: a newer file, whose shape is unknown, is not damaged.
    let any: Value = serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
    match any.get("version").and_then(Value::as_u64) {
        Some(VERSION) => {}
        Some(newer) if newer > VERSION => {
            return Err(format!(
                "the state has version {newer}, but this dagrt reads up to version {VERSION}; \
                 upgrade dagrt"
            ));
        }
        _ => return Err(damaged(&format!("`version` is not the number {VERSION}"))),
    }
    let Document::<Stored> { tasks, chains, .. } =
        serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
    let mut names = HashSet::new();
    if let Some(repeated) = tasks.iter().find(|task| !names.insert(&task.name)) {
        return Err(damaged(&format!("it holds `{}` twice", escaped(&repeated.name))));
    }
    let chains = chains.into_iter().map(StoredChain::chain).collect::<Result<_, _>>();
    Ok(State { tasks, chains: chains.map_err(|error| damaged(&format!("`chains`: {error}")))? })
}

fn create_durably(folder: &Path) -> io::Result<()> {
    let missing: Vec<&Path> = folder.ancestors().take_while(|each| !each.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    missing.iter().filter_map(|each| each.parent()).try_for_each(sync_folder)
}
