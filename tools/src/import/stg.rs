//! The Standard Task Graph set's format: a count, then a row for each node (its number, its time,
//! how many predecessors it has, and which), then comments. No unit, no period.
//!
//! In the variant with communication costs, each predecessor has a line of its own, with its cost.

use std::collections::HashMap;
use std::time::Duration;

use dagrt::file::Source;
use dagrt::model::limits;

use super::dropped::COMMUNICATION;
use super::graph::{Graph, check_count};
use super::syntax::{Fault, Position, quoted};
use super::time::Time;

struct Row {
    number: Field,
    time: Field,
    predecessors: Vec<Field>,
}

#[derive(Clone, Copy)]
struct Field {
    value: u64,
    at: Position,
}

pub fn detect(source: &Source) -> bool {
    let first = lines(source.text()).next();
    let is_number = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
    first.is_some_and(|(_, line)| line.split_whitespace().all(is_number))
}

pub fn read(source: &Source) -> Result<Graph, Fault> {
    let mut lines = lines(source.text()).map(|(number, line)| fields(number, line));
    let (header, second) = match lines.next().transpose()?.as_deref() {
        Some(&[count]) => (count, None),
        Some(&[count, second]) => (count, Some(second)),
        Some([first, ..]) => {
            return Err(first.at.fault("an STG file begins with its count of nodes"));
        }
        _ => return Err(Fault::new("the file is empty")),
    };
    let mut rows = Vec::new();
    let mut lines = lines.peekable();
    let mut communicates = false;
    while let Some(fields) = lines.next() {
        let mut fields = fields?;
        let is_link = |line: &Result<Vec<_>, _>| line.as_ref().is_ok_and(|line| line.len() == 2);
        if fields.len() == 3 {
            while let Some(link) = lines.next_if(is_link) {
                fields.push(link?[0]);
                communicates = true;
            }
        }
        let row = row(&fields)?;
        check_count(rows.len() + 1, limits::SUBTASKS, "nodes", row.number.at)?;
        rows.push(row);
    }
    let doubt = check_header(header, &rows, stated_length(source.text()).is_some())?;
    let (mut graph, times) = build(&rows)?;
    graph.notes.extend(doubt);
    if let Some(second) = second {
        graph.dropped.add("the header's second number", &second.value.to_string());
    }
    if communicates {
        // The footer's length may count these costs, so it checks nothing here.
        graph.dropped.add(COMMUNICATION, "the number after each predecessor");
    } else if let Some((stated, at)) = stated_length(source.text()) {
        let found = graph.dag(|index| Duration::from_nanos(times[index]))?.critical_path_length();
        let found = found.as_nanos();
        if found != u128::from(stated) {
            let fault = format!("`CP Length` is {stated}, but the rows' critical path is {found}");
            return Err(at.fault(fault + "; mend the rows, or remove this line"));
        }
        graph.notes.push(format!("the critical path matches the file's `CP Length` of {stated}"));
    }
    Ok(graph)
}

/// The numbered lines that hold more than a comment, without it.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let content = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    (1..).zip(content).filter(|(_, line)| !line.trim().is_empty())
}

fn fields(number: usize, line: &str) -> Result<Vec<Field>, Fault> {
    let mut column = 1;
    let mut fields = Vec::new();
    for word in line.split(char::is_whitespace) {
        let at = Position::new(number, column);
        column += word.chars().count() + 1;
        if !word.is_empty() {
            let wrong = |_| at.fault(format!("{} is not a whole number", quoted(word)));
            fields.push(Field { value: word.parse().map_err(wrong)?, at });
        }
    }
    Ok(fields)
}

fn row(fields: &[Field]) -> Result<Row, Fault> {
    let &[number, time, count, ref predecessors @ ..] = fields else {
        let fault = "a row needs a node's number, its time and its count of predecessors";
        return Err(fields.first().map_or(Fault::new(fault), |first| first.at.fault(fault)));
    };
    let (stated, listed) = (count.value, predecessors.len());
    if stated != listed as u64 {
        return Err(count
            .at
            .fault(format!("the row counts {stated} predecessors but lists {listed}")));
    }
    Ok(Row { number, time, predecessors: predecessors.to_vec() })
}

/// The header leaves out the zero-cost entry and exit, but some copies count them, and some lack one or
/// both. Returns a note if the file could also be one that has lost its last rows. The set's own files,
/// which have a footer, always end with the exit.
fn check_header(header: Field, rows: &[Row], has_footer: bool) -> Result<Option<String>, Fault> {
    let (stated, found) = (header.value, rows.len() as u64);
    let [entry, exit] =
        [rows.first(), rows.last()].map(|row| row.is_some_and(|it| it.time.value == 0));
    let uncounted =
        found.checked_sub(stated).filter(|&it| it == 2 || it <= u64::from(entry) + u64::from(exit));
    match uncounted {
        Some(0) if entry && !exit && has_footer => {}
        Some(0) if entry && !exit => {
            let note = "there is no zero-cost exit, so the header is taken to count the entry; if the \
                        file was cut off instead, its last node is missing";
            return Ok(Some(note.into()));
        }
        Some(_) => return Ok(None),
        None => {}
    }
    Err(header.at.fault(format!(
        "the header promises {stated} nodes and a zero-cost entry and exit, but {found} rows \
         follow; is the file complete?"
    )))
}

/// The graph and its nodes' times, without an entry and an exit that cost and order nothing.
fn build(rows: &[Row]) -> Result<(Graph, Vec<u64>), Fault> {
    let has_successor = |row: &Row| {
        rows.iter().flat_map(|row| &row.predecessors).any(|from| from.value == row.number.value)
    };
    let mut graph = Graph::default();
    let mut times = Vec::new();
    let mut indices = HashMap::new();
    for (position, row) in rows.iter().enumerate() {
        let name = row.number.value.to_string();
        let entry = position == 0 && row.predecessors.is_empty();
        let exit = position + 1 == rows.len() && !has_successor(row);
        let index = if row.time.value == 0 && (entry || exit) {
            graph.dropped.add("the zero-cost entry and exit", &name);
            None
        } else {
            times.push(row.time.value);
            let time = Time::parse(&row.time.value.to_string(), "the time", row.time.at)?;
            Some(graph.vertex(&name, row.number.at, Some(time))?)
        };
        if indices.insert(row.number.value, index).is_some() {
            return Err(row.number.at.fault(format!("node {name} has a row already")));
        }
    }
    for row in rows {
        for from in &row.predecessors {
            let absent = || from.at.fault(format!("predecessor {} has no row", from.value));
            let ends = indices.get(&from.value).ok_or_else(absent)?.zip(indices[&row.number.value]);
            if let Some((start, end)) = ends {
                graph.edge(start, end, from.at)?;
            }
        }
    }
    Ok((graph, times))
}

/// The footer's `# CP Length : 55`.
fn stated_length(text: &str) -> Option<(u64, Position)> {
    (1..).zip(text.lines()).find_map(|(number, line)| {
        let (key, value) = line.trim_start().strip_prefix('#')?.split_once(':')?;
        let length = key.split_whitespace().eq(["CP", "Length"]).then(|| value.trim().parse());
        Some((length?.ok()?, Position::new(number, 1)))
    })
}
