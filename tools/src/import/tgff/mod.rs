//! TGFF, the format of Task Graphs For Free and of the E3S benchmarks. Its graphs give each node a type,
//! and each processor has a table with the time of each type.

mod blocks;
mod tables;

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::file::Source;

use super::Settings;
use super::dropped::{COMMUNICATION, PINNING};
use super::graph::{Graph, check_task_count};
use super::syntax::{Fault, did_you_mean, quoted};
use super::time::Time;
use blocks::{Block, Line, Word};
use tables::Processors;

/// The lines of a graph. Capitals stand for themselves, in any case.
const FORMS: [&str; 6] = [
    "TASK name TYPE type",
    "ARC name FROM task TO task",
    "PERIOD time",
    "HARD_DEADLINE name ON task AT time",
    "SOFT_DEADLINE name ON task AT time",
    "APERIODIC",
];

pub fn detect(source: &Source) -> bool {
    let mut lines = source.text().lines().map(str::trim_start);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with('#'));
    first
        .and_then(|line| line.strip_prefix('@'))
        .is_some_and(|it| it.starts_with(char::is_alphabetic))
}

pub fn read(source: &Source, settings: &Settings) -> Result<Vec<Graph>, Fault> {
    let blocks = blocks::read(source)?;
    let is_statement =
        |line: &Line| line.words.first().is_some_and(|it| it.is("TASK") || it.is("PERIOD"));
    let (graphs, tables): (Vec<_>, Vec<_>) =
        blocks.iter().partition(|it| it.lines.iter().any(is_statement));
    check_task_count(graphs.len())?;
    let statements = graphs.iter().flat_map(|it| &it.lines).filter(|it| !it.words.is_empty());
    let statements = statements.map(statement).collect::<Result<Vec<_>, _>>()?;
    let types = statements.iter().filter(|it| it.0 == "TASK").map(|it| it.1[1].text);
    let processors = Processors::new(&tables, settings, BTreeSet::from_iter(types))?;
    graphs.into_iter().map(|block| graph(block, &processors, settings)).collect()
}

fn graph(block: &Block, processors: &Processors, settings: &Settings) -> Result<Graph, Fault> {
    let mut graph = Graph::default();
    processors.describe(&mut graph);
    if processors.is_e3s() && settings.unit.is_none() {
        graph.unit = Some(Duration::from_secs(1));
        graph.notes.push("times are taken as seconds, as in E3S; --unit gives another unit".into());
    }
    let lines = block.lines.iter().filter(|it| !it.words.is_empty());
    let mut statements = lines.map(statement).collect::<Result<Vec<_>, _>>()?;
    // An arc may come before its ends.
    statements.sort_by_key(|it| it.0 != "TASK");
    for (keyword, values, rest) in statements {
        let time = |word: &Word, what| Time::parse(word.text, what, word.at);
        match (keyword, &values[..]) {
            ("TASK", [name, kind]) => {
                graph.vertex(name.text, name.at, processors.time(name, kind)?)?;
                for [key, _] in rest.as_chunks().0 {
                    _ = if key.is("HOST") {
                        graph.dropped.add(PINNING, key.text)
                    } else {
                        graph.dropped.key(key.text)
                    };
                }
            }
            ("ARC", [name, from, to]) => {
                let [from, to] = [from, to].map(|end| graph.find(end.text, end.at, "an arc"));
                graph.edge(from?, to?, name.at)?;
                graph.dropped.add(COMMUNICATION, "the arcs' TYPE");
            }
            ("PERIOD", [period]) => graph.periods.push(time(period, "the period")?),
            ("HARD_DEADLINE", [_, task, deadline]) => {
                graph.find(task.text, task.at, "a deadline")?;
                graph.deadlines.push(time(deadline, "the deadline")?);
            }
            ("SOFT_DEADLINE", _) => _ = graph.dropped.add("soft deadlines", keyword),
            _ => _ = graph.dropped.key(keyword),
        }
    }
    Ok(graph)
}

/// A line's keyword, its values, and the words beyond its form.
type Statement<'a> = (&'static str, Vec<Word<'a>>, &'a [Word<'a>]);

fn statement<'a>(Line { words, .. }: &'a Line<'a>) -> Result<Statement<'a>, Fault> {
    let (first, keyword) = (words[0], |form: &&'static str| form.split(' ').next().unwrap_or(form));
    let form = FORMS.iter().find(|form| first.is(keyword(form))).ok_or_else(|| {
        let hint = did_you_mean(&first.text.to_uppercase(), FORMS.iter().map(keyword));
        let hint = hint.unwrap_or_else(|| "a graph has PERIOD, TASK, ARC and deadlines".into());
        first.at.fault(format!("unknown keyword {}; {hint}", quoted(first.text)))
    })?;
    let wrong = |word: &Word| word.at.fault(format!("this line should read `{form}`"));
    let (mut values, mut rest) = (Vec::new(), &words[..]);
    for part in form.split(' ') {
        let word = rest.split_off_first().ok_or_else(|| wrong(&first))?;
        if part.starts_with(char::is_lowercase) {
            values.push(*word);
        } else if !word.is(part) {
            return Err(wrong(word));
        }
    }
    // More after a time would be its unit or its decimals, and must not be lost.
    // Nor must a second statement.
    let is_lost =
        |word: &&Word| form.ends_with("time") || FORMS.iter().any(|form| word.is(keyword(form)));
    match rest.iter().find(is_lost) {
        Some(extra) => Err(wrong(extra)),
        None => Ok((keyword(form), values, rest)),
    }
}
