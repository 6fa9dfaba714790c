//! Other tools' task graphs, read into our tasks.
//!
//! Each format has a reader that only records, in a [`Graph`], what its file says. [`timing`] then
//! decides the timing for all formats alike, and asks for a flag wherever it would have to guess.

mod dag_scheduling;
mod dagbench;
mod dot;
mod dropped;
#[cfg(test)]
mod fuzz;
mod graph;
mod measured;
mod node_link;
mod rtdag;
mod settings;
mod stg;
pub mod syntax;
mod tgff;
mod time;
mod timing;
pub mod unread;

use std::collections::BTreeSet;

use dagrt::file::{FileError, Source};
use dagrt::model::Task;

use graph::Graph;
pub use settings::Settings;
use syntax::{Fault, Value, file_error, with_text};
use timing::Flag;

const FORMATS: &str = "DAG-scheduling YAML, DOT, RD-Gen YAML and JSON, Autoware YAML, rtdag YAML, \
                       STG, TGFF and DAGBench JSON";

/// What one file holds.
pub struct Imported {
    pub format: &'static str,
    /// Each task, with what its user should know about the conversion.
    pub tasks: Vec<(Task, Vec<String>)>,
}

/// Converts a file. A task that the file does not name is called after `stem`.
pub fn import(source: &Source, stem: &str, settings: &Settings) -> Result<Imported, FileError> {
    let inner = unwrap_json(source);
    let source = inner.as_ref().unwrap_or(source);
    let convert = || {
        let document = Document::detect(source, || Value::parse(source))?;
        let graphs = document.graphs(source, settings)?;
        if graphs.is_empty() {
            return Err(Fault::new("the file holds no task"));
        }
        let several = graphs.len() > 1;
        let tasks = graphs.into_iter().enumerate().map(|(index, mut graph)| {
            graph.notes.extend(document.unused_flags(settings));
            let fallback = if several { format!("{stem}-{index}") } else { stem.to_owned() };
            timing::task(graph, fallback, settings)
        });
        Ok(Imported { format: document.format(), tasks: tasks.collect::<Result<_, _>>()? })
    };
    convert().map_err(|fault| file_error(source, fault))
}

/// The name of the foreign format that a file is in, and the flags that importing it will need.
/// `yaml` is what became of reading it as YAML, which is too slow to repeat for a huge file.
pub fn recognise(
    source: &Source,
    yaml: Result<Value, Fault>,
) -> Option<(&'static str, BTreeSet<Flag>)> {
    let inner = unwrap_json(source);
    let source = inner.as_ref().unwrap_or(source);
    let document = Document::detect(source, || inner.as_ref().map_or(yaml, Value::parse)).ok()?;
    let settings = Settings::default();
    let graphs = document.graphs(source, &settings).unwrap_or_default();
    let open = graphs.iter().flat_map(|graph| timing::missing_flags(graph, &settings));
    Some((document.format(), open.map(|(flag, _)| flag).collect()))
}

/// A file whose format is known. Its content alone tells, since extensions are shared or absent.
enum Document<'a> {
    DagBench(Value<'a>),
    DagScheduling(Value<'a>),
    Dot,
    NodeLink(Value<'a>),
    Rtdag(Value<'a>),
    Stg,
    Tgff,
}

impl<'a> Document<'a> {
    fn detect(
        source: &Source,
        yaml: impl FnOnce() -> Result<Value<'a>, Fault>,
    ) -> Result<Self, Fault> {
        if let Some(why) = unread::explain(source) {
            return Err(Fault::new(why));
        }
        if tgff::detect(source) {
            return Ok(Self::Tgff);
        }
        if dot::detect(source) {
            return Ok(Self::Dot);
        }
        if stg::detect(source) {
            return Ok(Self::Stg);
        }
        let root = yaml()?;
        let first_has = |list, key| {
            let first = root.get(list).and_then(Value::as_list).and_then(<[_]>::first);
            first.is_some_and(|item| item.get(key).is_some())
        };
        let has = |key| root.get(key).is_some();
        if has("task_graph") {
            Ok(Self::DagBench(root))
        } else if has("adjacency_matrix") || has("tasks_wcet") {
            Ok(Self::Rtdag(root))
        } else if first_has("tasks", "nodes") || (has("version") && has("tasks")) {
            Err(Fault::new("this is a dagrt task-set file already; give it to `dagrt check`"))
        } else if first_has("tasks", "vertices") {
            Ok(Self::DagScheduling(root))
        } else if has("links") || has("directed") || first_has("nodes", "id") {
            Ok(Self::NodeLink(root))
        } else {
            Err(Fault::new(format!("the format is unknown; `dagrt import` reads {FORMATS}")))
        }
    }

    fn format(&self) -> &'static str {
        match self {
            Self::DagBench(_) => "DAGBench JSON",
            Self::DagScheduling(_) => "DAG-scheduling YAML",
            Self::Dot => "Graphviz DOT",
            Self::NodeLink(root) if node_link::is_autoware(root) => "Autoware node-link YAML",
            Self::NodeLink(_) => "RD-Gen (NetworkX node-link)",
            Self::Rtdag(_) => "rtdag YAML",
            Self::Stg => "Standard Task Graph (STG)",
            Self::Tgff => "TGFF",
        }
    }

    fn unused_flags(&self, settings: &Settings) -> impl Iterator<Item = String> {
        let flags = [
            (
                settings.wcet_attribute.is_some() && !matches!(self, Self::Dot | Self::Tgff),
                "--wcet-attribute",
                "DOT and TGFF",
            ),
            (settings.processor.is_some() && !matches!(self, Self::Tgff), "--processor", "TGFF"),
        ];
        flags
            .into_iter()
            .filter(|it| it.0)
            .map(|(_, flag, only)| format!("{flag} is not used: it is for {only}"))
    }

    fn graphs(&self, source: &Source, settings: &Settings) -> Result<Vec<Graph>, Fault> {
        match self {
            Self::DagBench(root) => Ok(vec![dagbench::read(root)?]),
            Self::DagScheduling(root) => dag_scheduling::read(root),
            Self::Dot => dot::read(source, settings.wcet_attribute.as_deref()),
            Self::NodeLink(root) => Ok(vec![node_link::read(root, source, settings)?]),
            Self::Rtdag(root) => Ok(vec![rtdag::read(root)?]),
            Self::Stg => Ok(vec![stg::read(source)?]),
            Self::Tgff => tgff::read(source, settings),
        }
    }
}

/// RD-Gen encodes its JSON twice: the file is one string, and the document is inside it.
fn unwrap_json(source: &Source) -> Option<Source> {
    let text = source.text().trim_start();
    let inner = text.starts_with('"').then(|| serde_json::from_str(text).ok())??;
    Some(with_text(source, inner))
}
