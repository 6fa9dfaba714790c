//! Formats that people bring and dagrt does not read. Taken for YAML or DOT, they would get errors that
//! mislead.

use dagrt::file::Source;

use super::FORMATS;

/// What to tell the owner of a file in such a format.
pub fn explain(source: &Source) -> Option<String> {
    let format = name(source.text())?;
    Some(format!(
        "this is {format}, which dagrt does not read; write the tasks as a task-set file, or in a format \
         of `dagrt import`: {FORMATS}"
    ))
}

fn name(text: &str) -> Option<&'static str> {
    let has = |word: &str| text.contains(word);
    let start = without_preamble(text);
    let after = |word| start.strip_prefix(word).map_or("", str::trim_start);
    let is_tag = |rest: &str| rest.starts_with(|it: char| it.is_alphabetic() || "?!".contains(it));
    if start.strip_prefix('<').is_some_and(is_tag) {
        let known = [
            ("<graphml", "GraphML"),
            ("amalthea", "an Amalthea model"),
            ("<sdf3", "an SDF3 graph"),
        ];
        Some(known.into_iter().find(|it| has(it.0)).map_or("XML", |it| it.1))
    } else if after("graph").starts_with('[') {
        Some("GML, the Graph Modelling Language")
    } else if start
        .trim_start_matches(|it: char| it.is_alphanumeric() || it == '_')
        .starts_with('(')
    {
        Some(if has("tasks") { "a Copper configuration in RON" } else { "RON" })
    } else if start.starts_with('{') && is_rt_app(start) {
        Some("an rt-app workload")
    } else if is_toml(start.lines().next()?) {
        Some("TOML")
    } else {
        None
    }
}

/// Without comments, and the lines with which a GML file may begin.
fn without_preamble(mut text: &str) -> &str {
    loop {
        text = text.trim_start();
        let end = match ["#", "//", "Creator ", "Version "].iter().any(|it| text.starts_with(it)) {
            true => "\n",
            false if text.starts_with("/*") => "*/",
            false => return text,
        };
        text = text.split_once(end).map_or("", |(_, rest)| rest);
    }
}

/// Its `tasks` are a mapping of threads, whose keys are events and can repeat.
fn is_rt_app(text: &str) -> bool {
    let Some((_, rest)) = text.split_once("\"tasks\"") else { return false };
    let has = |key: &str| text.contains(&format!("\"{key}"));
    rest.trim_start().strip_prefix(':').is_some_and(|rest| rest.trim_start().starts_with('{'))
        && ["run", "sleep", "timer", "loop", "phases"].into_iter().any(has)
        && !["nodes\"", "task_graph\""].into_iter().any(has)
}

fn is_toml(line: &str) -> bool {
    let is_key =
        |it: &str| !it.is_empty() && it.chars().all(|it| it.is_alphabetic() || "_-.".contains(it));
    let table = line.trim_end().strip_prefix('[').map(|it| it.trim_matches(['[', ']']));
    table.or(line.split_once('=').map(|(key, _)| key.trim_end())).is_some_and(is_key)
}
