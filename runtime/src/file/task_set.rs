//! A task-set file, as users see it.

use std::path::{Path, PathBuf};

use super::contents::Contents;
use super::error::{Fault, FileError};
use super::source::{Source, file_error};
use super::yaml::Value;
use super::{read, write};
use crate::analysis::{Overheads, Test};
use crate::model::{Chain, Cores, Idle, Order, Policy, Task};

/// A task set with the settings that it is checked and run under.
///
/// Two files are equal when they say the same, wherever they were read from.
#[derive(Clone, Debug)]
pub struct TaskSetFile {
    contents: Contents,
    folder: Option<PathBuf>,
}

impl TaskSetFile {
    /// These tasks, with every setting at its default.
    pub fn new(tasks: Vec<Task>) -> Self {
        Self { contents: Contents { tasks, ..Contents::default() }, folder: None }
    }

    /// Reads a file. The libraries that it names are not touched.
    ///
    /// # Errors
    ///
    /// As [`Source::read`] and [`from_source`](Self::from_source).
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::from_source(&Source::read(path)?)
    }

    /// Reads a file's text.
    ///
    /// # Errors
    ///
    /// As [`from_bytes`](Self::from_bytes).
    pub fn parse(text: &str) -> Result<Self, FileError> {
        Self::from_bytes(text.as_bytes())
    }

    /// Reads a file's bytes: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
    ///
    /// # Errors
    ///
    /// As [`Source::from_bytes`] and [`from_source`](Self::from_source).
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        Self::from_source(&Source::from_bytes(bytes)?)
    }

    /// Reads a text that is decoded already, such as that of a stream.
    ///
    /// # Errors
    ///
    /// If the text is not one YAML or JSON document, has a newer version, exceeds one of the
    /// [`limits`](super::limits), or is no valid task set: a key is unknown or missing, a value is
    /// out of range, a name is used twice, the edges form a cycle, or a channel has two writers.
    /// The error is the first found.
    /// Whether [pins](Task::with_core) suit the policy and the cores is left to admission, since a
    /// program can replace both.
    pub fn from_source(source: &Source) -> Result<Self, FileError> {
        task_set_from(source, Value::parse(source))
    }

    /// The file as text. If its task names differ and it is within the [`limits`](super::limits),
    /// it reads back equal.
    pub fn to_yaml(&self) -> String {
        write::Yaml(&self.contents).to_string()
    }

    /// The tasks in order of appearance.
    pub fn tasks(&self) -> &[Task] {
        &self.contents.tasks
    }

    /// The task with this name.
    pub fn task(&self, name: &str) -> Option<&Task> {
        self.contents.tasks.iter().find(|task| task.name() == name)
    }

    /// The chains in order of appearance. One may lead through tasks that are not in the file.
    pub fn chains(&self) -> &[Chain] {
        &self.contents.chains
    }

    /// The cores that the set runs on.
    pub fn cores(&self) -> &Cores {
        &self.contents.cores
    }

    /// How the cores are shared.
    pub fn policy(&self) -> Policy {
        self.contents.policy
    }

    /// What a core does while it has no subtask.
    pub fn idle(&self) -> Idle {
        self.contents.idle
    }

    /// The test that admits the set under global EDF: the file's `admission`.
    pub fn test(&self) -> Test {
        self.contents.test
    }

    /// Where the critical path ranks.
    pub fn order(&self) -> Order {
        self.contents.order
    }

    /// The overheads that admission counts.
    pub fn overheads(&self) -> Overheads {
        self.contents.overheads
    }

    /// The absolute folder from which a relative [`library`](crate::model::Call::library) counts:
    /// that of the file that was [`read`](Self::read), or the current one if that was a stream.
    pub fn folder(&self) -> Option<&Path> {
        self.folder.as_deref()
    }

    /// Replaces the [`tasks`](Self::tasks).
    #[must_use]
    pub fn with_tasks(mut self, tasks: Vec<Task>) -> Self {
        self.contents.tasks = tasks;
        self
    }

    /// Replaces the [`chains`](Self::chains).
    #[must_use]
    pub fn with_chains(mut self, chains: Vec<Chain>) -> Self {
        self.contents.chains = chains;
        self
    }

    /// Replaces the [`cores`](Self::cores).
    #[must_use]
    pub fn with_cores(mut self, cores: Cores) -> Self {
        self.contents.cores = cores;
        self
    }

    /// Replaces the [`policy`](Self::policy).
    #[must_use]
    pub fn with_policy(mut self, policy: Policy) -> Self {
        self.contents.policy = policy;
        self
    }

    /// Replaces [`idle`](Self::idle).
    #[must_use]
    pub fn with_idle(mut self, idle: Idle) -> Self {
        self.contents.idle = idle;
        self
    }

    /// Replaces the [`test`](Self::test).
    #[must_use]
    pub fn with_test(mut self, test: Test) -> Self {
        self.contents.test = test;
        self
    }

    /// Replaces the [`order`](Self::order).
    #[must_use]
    pub fn with_order(mut self, order: Order) -> Self {
        self.contents.order = order;
        self
    }

    /// Replaces the [`overheads`](Self::overheads).
    #[must_use]
    pub fn with_overheads(mut self, overheads: Overheads) -> Self {
        self.contents.overheads = overheads;
        self
    }
}

// By the text, so that the folder that a file was read from does not count.
impl PartialEq for TaskSetFile {
    fn eq(&self, other: &Self) -> bool {
        self.to_yaml() == other.to_yaml()
    }
}

/// [`TaskSetFile::from_source`], for a caller that already has what [`Value::parse`] returns.
///
/// # Errors
///
/// If `yaml` is a fault, or no valid task set.
pub fn task_set_from(
    source: &Source,
    yaml: Result<Value, Fault>,
) -> Result<TaskSetFile, FileError> {
    let contents = yaml.and_then(|root| read::contents(&root));
    let contents = contents.map_err(|fault| file_error(source, fault))?;
    Ok(TaskSetFile { contents, folder: source.folder().map(Path::to_owned) })
}
