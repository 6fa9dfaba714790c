//! Where the tasks last ran under lanes, in a file of the state folder.
//!
//! Additions build up placements that a search from nothing need not find again. So a restart
//! proposes these. Admission tests them like any other, so the file may be stale, damaged or lost.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use dagrt::TaskHandle;
use dagrt::model::{Placement, Task, TaskId};
use dagrt::text::escaped;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::reading;
use crate::output::atomic::{CommitError, Draft, Durability};
use crate::results::PlacementJson;
use crate::results::placement::StepJson;

const FILE: &str = "placements.json";

#[derive(Default, Deserialize, Serialize)]
struct Document {
    cores: usize,
    tasks: BTreeMap<String, PlacementJson>,
}

pub struct Placements {
    path: PathBuf,
    document: Document,
    /// The newest version of a task that the file has.
    newest: Option<TaskId>,
    /// Why the file lacks a newer one, if it does.
    unsaved: Option<String>,
}

impl Placements {
    pub fn open(folder: &Path) -> Self {
        let path = folder.join(FILE);
        let document = read(&path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                warn!(file = ?path, detail = error.to_string(), "the tasks are placed anew");
            }
            Document::default()
        });
        Self { path, document, newest: None, unsaved: None }
    }

    /// The number of cores that they were made for.
    pub fn cores(&self) -> usize {
        self.document.cores
    }

    /// `task`, with the placements that its stages last had as its proposals.
    pub fn propose(&self, task: Task) -> Task {
        task.stages().iter().map_while(|stage| self.last_of(stage)).fold(task, Task::with_proposal)
    }

    fn last_of(&self, task: &Task) -> Option<Placement> {
        let (stored, dag) = (self.document.tasks.get(task.name())?, task.dag());
        let ids: HashMap<_, _> = dag.ids().map(|id| (dag.node(id).name(), id)).collect();
        let step = |step: &StepJson| {
            let nodes = step.nodes.iter().map(|name| ids.get(&**name).copied());
            let window = Duration::from_nanos(step.open_ns)..Duration::from_nanos(step.close_ns);
            Some((step.core, nodes.collect::<Option<_>>()?, window))
        };
        Some(Placement::untested(
            stored.home_core?,
            stored.steps.iter().map(step).collect::<Option<Vec<_>>>()?,
        ))
    }

    /// Writes the file if a new version is among the `running` tasks. It goes on to hold those of
    /// the others that are `stored`.
    pub fn save<'a>(
        &mut self,
        cores: usize,
        running: impl Iterator<Item = &'a TaskHandle>,
        stored: impl Iterator<Item = &'a str>,
    ) {
        let placed: Vec<_> = running
            .flat_map(TaskHandle::stages)
            .filter(|handle| handle.placement().is_some())
            .collect();
        let newest = placed.iter().map(|handle| handle.id()).max();
        if newest <= self.newest {
            return self.unsaved = None;
        }
        let (stored, mut tasks) =
            (HashSet::<&str>::from_iter(stored), std::mem::take(&mut self.document.tasks));
        let whole =
            |stage: &str| stage.rsplit_once('/').is_some_and(|(name, _)| stored.contains(name));
        tasks.retain(|name, _| stored.contains(&**name) || whole(name));
        for handle in placed {
            let placement = PlacementJson::new(handle.task(), handle.placement());
            tasks.insert(handle.task().name().into(), placement);
        }
        self.document = Document { cores, tasks };
        self.unsaved = self.write().err().map(|error| {
            let path = escaped(self.path.display());
            format!("a restart may not find room for every task, because dagrt cannot write {path}: {error}")
        });
        if self.unsaved.is_none() {
            self.newest = newest;
        }
    }

    pub fn unsaved(&self) -> Option<String> {
        self.unsaved.clone()
    }

    fn write(&self) -> Result<(), CommitError> {
        let bytes = serde_json::to_vec(&self.document).map_err(io::Error::from)?;
        Draft::with_fixed_name(&self.path, 0o600)?.save(&bytes, Durability::ContentsAndName)
    }
}

fn read(path: &Path) -> io::Result<Document> {
    // Its bytes, and a string for each short name.
    let room = fs::metadata(path)?.len().saturating_mul(16);
    reading::check_room(room).map_err(|why| io::Error::other(why.to_string()))?;
    Ok(serde_json::from_slice(&fs::read(path)?)?)
}
