//! The processors' tables. Files differ in their labels and columns, so both go by their names.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::blocks::{Block, Line, Word};
use crate::import::Settings;
use crate::import::dropped::listed;
use crate::import::graph::Graph;
use crate::import::syntax::{Fault, quoted};
use crate::import::time::{Number, Round, Time};

/// What a column of execution times is called, without case and underscores. The first that is there counts.
const TIMES: [&str; 13] = [
    "wcet",
    "maxexecutiontime",
    "maxexectime",
    "maxtime",
    "tasktime",
    "executiontime",
    "exectime",
    "exetime",
    "runtime",
    "comptime",
    "computationtime",
    "time",
    "exec",
];
/// How the labels of tables for arcs begin. Those can have times too.
const FOR_ARCS: [&str; 5] = ["COMM", "LINK", "TRANS", "BUS", "ARC_"];

struct Table<'a> {
    label: &'a str,
    number: &'a str,
    columns: Columns<'a>,
    /// The longest valid version of each type.
    times: HashMap<&'a str, Time>,
    has_versions: bool,
}

struct Columns<'a> {
    names: Vec<&'a str>,
    kind: usize,
    time: usize,
    valid: Option<usize>,
    /// The lower, the more surely the time's name is one.
    doubt: usize,
}

impl<'a> Columns<'a> {
    /// `chosen` is the column of times, if the user has named it.
    fn named_in(comment: &'a str, chosen: Option<&str>) -> Option<Self> {
        let names = Vec::from_iter(comment.trim_start_matches('#').split_whitespace());
        let find = |wanted: &str| {
            names.iter().position(|it| it.replace(['_', '-'], "").eq_ignore_ascii_case(wanted))
        };
        let (doubt, time) = match chosen {
            Some(chosen) => (0, names.iter().position(|it| it.eq_ignore_ascii_case(chosen))?),
            None => {
                TIMES.into_iter().enumerate().find_map(|(doubt, it)| Some((doubt, find(it)?)))?
            }
        };
        let (kind, valid) = (find("type")?, find("valid"));
        Some(Self { names, kind, time, valid, doubt })
    }
}

impl<'a> Table<'a> {
    /// `None` for a block that has no times of types.
    fn read(block: &'a Block, chosen: Option<&str>) -> Result<Option<Self>, Fault> {
        let label = block.label.text;
        if FOR_ARCS.iter().any(|it| (label.to_uppercase() + "_").starts_with(it)) {
            return Ok(None);
        }
        // Prose can have the same words, but seldom as many as the next row.
        let heading = |(at, line): (usize, &'a Line)| {
            let columns =
                Columns::named_in(line.comment, chosen).filter(|_| line.words.is_empty())?;
            let row = block.lines[at..].iter().take(100).find(|it| !it.words.is_empty())?;
            Some((row.words.len() != columns.names.len(), at, columns, row.words[0]))
        };
        let mut found = Vec::from_iter(block.lines.iter().enumerate().filter_map(heading));
        found.sort_by_key(|(is_misfit, at, columns, _)| (*is_misfit, columns.doubt, *at));
        let mut found = found.into_iter();
        let Some((_, at, columns, _)) = found.next() else { return Ok(None) };
        let mut rivals = found.filter(|(is_misfit, later, it, _)| {
            !is_misfit && (*later > at || it.doubt == columns.doubt)
        });
        let places = |it: &Columns| (it.kind, it.time, it.valid);
        if let Some((.., other, row)) = rivals.find(|it| places(&it.2) != places(&columns)) {
            let [one, other] = [columns, other].map(|it| quoted(&it.names.join(" ")));
            return Err(row.at.fault(format!(
                "both {one} and {other} could name this table's columns; remove one"
            )));
        }

        let rows = &block.lines[at..];
        let mut table = Self {
            label,
            number: block.number,
            columns,
            times: HashMap::new(),
            has_versions: false,
        };
        rows.iter().filter(|it| !it.words.is_empty()).try_for_each(|row| table.add(&row.words))?;
        Ok(Some(table))
    }

    fn add(&mut self, row: &[Word<'a>]) -> Result<(), Fault> {
        let Columns { names, kind, time, valid, .. } = &self.columns;
        if row.len() != names.len() {
            let (found, all) = (row.len(), quoted(&names.join(" ")));
            return Err(row[0]
                .at
                .fault(format!("this row has {found} values, but the columns are {all}")));
        }
        if let Some(valid) = valid.map(|at| row[at]) {
            match Number::parse(valid.text).and_then(|it| it.times(1, Round::Up)) {
                Some(0) => return Ok(()),
                Some(1) => {}
                _ => {
                    return Err(valid
                        .at
                        .fault(format!("`valid` is {}, not 0 or 1", quoted(valid.text))));
                }
            }
        }
        let time = Time::parse(row[*time].text, "the time", row[*time].at)?;
        if let Some(other) = self.times.insert(row[*kind].text, time) {
            // No unit is known yet, and this one neither overflows nor rounds much.
            let length =
                |it: Time| it.resolve(Duration::from_secs(1), Round::Up).unwrap_or(Duration::MAX);
            self.times.insert(row[*kind].text, std::cmp::max_by_key(other, time, |&it| length(it)));
            self.has_versions = true;
        }
        Ok(())
    }
}

/// All tables, and the one that gives the WCETs.
pub struct Processors<'a> {
    all: Vec<Table<'a>>,
    chosen: Option<usize>,
    is_default: bool,
    /// Every type that a node has.
    needed: BTreeSet<&'a str>,
}

impl<'a> Processors<'a> {
    pub fn new(
        blocks: &[&'a Block],
        settings: &Settings,
        needed: BTreeSet<&'a str>,
    ) -> Result<Self, Fault> {
        let (wanted, column) = (settings.processor.as_deref(), settings.wcet_attribute.as_deref());
        let all: Vec<_> = blocks
            .iter()
            .filter_map(|it| Table::read(it, column).transpose())
            .collect::<Result<_, _>>()?;
        let mut processors = Self {
            chosen: (!all.is_empty()).then_some(0),
            all,
            is_default: wanted.is_none(),
            needed,
        };
        if let Some(wanted) = wanted {
            processors.chosen = Some(processors.find(wanted)?);
        }
        Ok(processors)
    }

    fn find(&self, wanted: &str) -> Result<usize, Fault> {
        let is_it = |it: &Table| {
            it.number == wanted
                || format!("{}:{}", it.label, it.number).eq_ignore_ascii_case(wanted)
        };
        let found = Vec::from_iter((0..self.all.len()).filter(|&at| is_it(&self.all[at])));
        let (wanted, choices) =
            (quoted(wanted), listed(self.all.iter().map(|it| self.name(it)), 20));
        match found[..] {
            [only] => Ok(only),
            [] if self.all.is_empty() => {
                Err(Fault::new(format!("there is no processor {wanted}: {NO_TABLE}")))
            }
            [] => {
                Err(Fault::new(format!("there is no processor {wanted}; choose one of {choices}")))
            }
            _ => Err(Fault::new(format!("several tables are {wanted}; choose one of {choices}"))),
        }
    }

    /// As `--processor` takes it.
    fn name(&self, table: &Table) -> String {
        match self.all.iter().filter(|it| it.number == table.number).count() {
            1 if !table.number.is_empty() => table.number.into(),
            _ => format!("{}:{}", table.label, table.number),
        }
    }

    fn table(&self) -> Option<&Table<'a>> {
        self.chosen.map(|at| &self.all[at])
    }

    pub fn is_e3s(&self) -> bool {
        self.table().is_some_and(|it| it.columns.names[it.columns.time] == "task_time")
    }

    /// The WCET of `node`, whose type is `kind`. `None` if the file has no table.
    pub fn time(&self, node: &Word, kind: &Word) -> Result<Option<Time>, Fault> {
        let Some(table) = self.table() else { return Ok(None) };
        table.times.get(kind.text).map(|&time| Some(time)).ok_or_else(|| {
            let mut able = self.all.iter().filter(|it| it.times.contains_key(kind.text));
            let runs_all = |it: &&Table| self.needed.iter().all(|kind| it.times.contains_key(kind));
            let fix = match (able.clone().find(runs_all), able.next()) {
                (Some(it), _) => {
                    format!("processor {0} can: give `--processor {0}`", self.name(it))
                }
                (_, Some(it)) => {
                    format!("processor {} can, but none runs every type of the file", self.name(it))
                }
                _ => "no processor of the file can".into(),
            };
            let (own, text, node) = (self.name(table), kind.text, quoted(node.text));
            kind.at
                .fault(format!("processor {own} cannot run type {text}, which {node} has; {fix}"))
        })
    }

    /// Notes where the WCETs come from.
    pub fn describe(&self, graph: &mut Graph) {
        let Some(Table { label, number, columns, has_versions, .. }) = self.table() else {
            return graph.open_wcets = Some(NO_TABLE);
        };
        let others = match self.all.len() {
            count @ 2.. if self.is_default => {
                format!(", the first of {count}; --processor chooses another")
            }
            _ => String::new(),
        };
        let column = quoted(columns.names[columns.time]);
        graph.notes.push(format!("the WCETs are {column} of @{label} {number}{others}"));
        if *has_versions {
            graph.notes.push("a type with several versions takes the longest".into());
        }
        let is_used = |at: usize, name: &str| {
            [columns.kind, columns.time].contains(&at)
                || Some(at) == columns.valid
                || name == "version"
        };
        for (_, name) in columns.names.iter().enumerate().filter(|(at, name)| !is_used(*at, name)) {
            graph.dropped.add("other columns", name);
        }
    }
}

const NO_TABLE: &str = "no table of a processor has a comment that names the columns `type` and a time, \
                        such as `exec_time` or what --wcet-attribute names";
