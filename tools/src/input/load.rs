//! Reading the task-set file that a command is given.

use std::collections::HashSet;
use std::path::Path;

use dagrt::file::{FileError, Source, TaskSetFile};
use dagrt::model::Task;

use crate::import;
use crate::import::syntax::{Fault, Value, did_you_mean, file_error, quoted, task_set_from};
use crate::process::Failure;

/// Reads a task-set file with at least one task, and returns its text too. `-` is standard input.
pub fn load(path: &Path) -> Result<(TaskSetFile, Source), Failure> {
    let source = source(path).map_err(Failure::input)?;
    let refuse = |why: &str| Failure::input(file_error(&source, Fault::new(why)));
    let yaml = Value::parse(&source);
    let file = task_set_from(&source, yaml.clone()).map_err(|error| {
        advice(path, &source, yaml).map_or_else(|| Failure::input(error), |advice| refuse(&advice))
    })?;
    if file.tasks().is_empty() {
        return Err(refuse("`tasks` is empty; add a task"));
    }
    match unwatched(&file, &source).or_else(|| unchained(&file, &source)) {
        Some(fault) => Err(Failure::input(file_error(&source, fault))),
        None => Ok((file, source)),
    }
}

/// A handler of a task that the file lacks. Only a file for a running service may have one.
fn unwatched(file: &TaskSetFile, source: &Source) -> Option<Fault> {
    let names: HashSet<&str> = file.tasks().iter().map(Task::name).collect();
    let (index, watched) = file.tasks().iter().enumerate().find_map(|(index, task)| {
        Some((index, task.handles()?.task())).filter(|(_, name)| !names.contains(name))
    })?;
    let hint = did_you_mean(watched, file.tasks().iter().map(Task::name));
    let hint = hint.unwrap_or_else(|| "add that task to the file".into());
    let message = format!("there is no task {} to handle; {hint}", quoted(watched));
    let root = Value::parse(source).ok();
    let place =
        root.as_ref().and_then(|root| root.get("tasks")?.as_list()?.get(index)?.get("handles"));
    Some(place.map_or_else(|| Fault::new(&message), |value| value.at().fault(&message)))
}

/// The same for a chain.
fn unchained(file: &TaskSetFile, source: &Source) -> Option<Fault> {
    let names: HashSet<&str> = file.tasks().iter().map(Task::name).collect();
    let (index, chain, at) = file.chains().iter().enumerate().find_map(|(index, chain)| {
        Some((index, chain, chain.tasks().iter().position(|name| !names.contains(&**name))?))
    })?;
    let hint = did_you_mean(&chain.tasks()[at], file.tasks().iter().map(Task::name));
    let hint = hint.unwrap_or_else(|| "add that task to the file".into());
    let message = format!("there is no task {}; {hint}", quoted(&chain.tasks()[at]));
    let root = Value::parse(source).ok();
    let tasks =
        root.as_ref().and_then(|root| root.get("chains")?.as_list()?.get(index)?.get("tasks"));
    let place = tasks.and_then(|tasks| tasks.as_list()?.get(at));
    let fault = place.map_or_else(|| Fault::new(&message), |value| value.at().fault(&message));
    Some(fault.within(format!("chain {}", quoted(chain.name()))))
}

/// The top-level keys that have a value, which tells a stated setting from a default.
pub fn stated_keys(source: &Source) -> Vec<String> {
    let Ok(root) = Value::parse(source) else { return Vec::new() };
    root.entries().filter(|(.., value)| !value.is_null()).map(|(key, ..)| key.into()).collect()
}

/// The text of a file in any format. `-` is standard input.
pub fn source(path: &Path) -> Result<Source, FileError> {
    if is_stdin(path) {
        return Source::from_stream("standard input", std::io::stdin().lock());
    }
    Source::read(path)
}

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-") || path == Path::new("/dev/stdin")
}

/// For a file in another format: which, and the command that reads it.
fn advice(path: &Path, source: &Source, yaml: Result<Value, Fault>) -> Option<String> {
    if yaml.as_ref().is_ok_and(|root| root.get("format").is_some() && root.get("setting").is_some())
    {
        return Some("this is a recording, not a task-set file; `dagrt report` reads it".into());
    }
    let Some((format, flags)) = import::recognise(source, yaml) else {
        return import::unread::explain(source);
    };
    let flags: String = flags.iter().map(|flag| format!(" {}", flag.usage())).collect();
    // The longer extension keeps the redirection from emptying the input.
    let stem = path.file_stem().filter(|_| !is_stdin(path)).unwrap_or("tasks".as_ref());
    let target = shell_word(&format!("{}.dagrt.yaml", stem.to_string_lossy()));
    Some(format!(
        "this is a file in the {format} format, not a task-set file; convert it first:\n  \
         dagrt import {}{flags} > {target}",
        shell_word(&path.to_string_lossy()),
    ))
}

/// A path as one word of a shell command, which is not taken for a flag.
pub fn shell_word(path: &str) -> String {
    let dot = if path.starts_with('-') && path != "-" { "./" } else { "" };
    if path.chars().all(|c| c.is_alphanumeric() || "_-./+".contains(c)) {
        return format!("{dot}{path}");
    }
    format!("'{dot}{}'", path.replace('\'', r"'\''"))
}
