//! The tasks that have crashed the service. A start holds them back until they are added anew.
//!
//! The dying process appends to the file, so it is apart from the state file, one JSON object a line.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use dagrt::text::escaped;
use serde::Deserialize;
use tracing::error;

use crate::output::atomic::{Draft, Durability};
use crate::plugin::crash;

const NAME: &str = "crashes.jsonl";

/// A later version may add keys, and keeps the meaning of these.
#[derive(Deserialize)]
struct Crash {
    task: String,
    #[serde(default)]
    node: String,
    #[serde(default)]
    detail: String,
}

pub struct Crashes {
    path: PathBuf,
}

impl Crashes {
    /// From now on a crash is recorded in the state folder `folder`.
    pub fn open(folder: &Path) -> Self {
        let path = folder.join(NAME);
        crash::record_in(&path);
        Self { path }
    }

    /// For each task, why it is held back. A line that names no task is logged.
    pub fn reasons(&self) -> BTreeMap<String, String> {
        let mut reasons = BTreeMap::new();
        for (text, line) in lines(&self.read()) {
            let Some(Crash { task, node, detail }) = Crash::parse(text) else {
                let detail = "it is not a JSON object in UTF-8 with a `task`; mend it or delete it";
                error!(path = ?self.path, line, detail, "cannot read a crash");
                continue;
            };
            let how = match detail.is_empty() {
                true => String::new(),
                false => format!(": node `{}`: {}", escaped(node), escaped(detail)),
            };
            let reason = format!(
                "it is held back because it crashed the service{how}. To try it again, remove it \
                 and add it"
            );
            reasons.insert(task, reason);
        }
        reasons
    }

    /// Forgets the crashes of the tasks that `is_forgiven` is true for, and keeps every other line as
    /// it is. Returns their lines.
    pub fn forget(&self, is_forgiven: impl Fn(&str) -> bool) -> Vec<u8> {
        let bytes = self.read();
        let (forgiven, kept): (Vec<_>, Vec<_>) = (lines(&bytes).map(|(text, _)| text))
            .partition(|text| Crash::parse(text).is_some_and(|crash| is_forgiven(&crash.task)));
        let join = |lines: Vec<&[u8]>| -> Vec<u8> {
            lines.iter().flat_map(|text| [text, &b"\n"[..]].concat()).collect()
        };
        if !forgiven.is_empty() {
            self.write(&join(kept));
        }
        join(forgiven)
    }

    /// Undoes [`forget`](Self::forget).
    pub fn remember(&self, forgiven: &[u8]) {
        if !forgiven.is_empty() {
            self.write(&[forgiven, &self.read()].concat());
        }
    }

    /// A failure is logged.
    fn write(&self, text: &[u8]) {
        let saved = Draft::with_fixed_name(&self.path, 0o600)
            .map_err(Into::into)
            .and_then(|draft| draft.save(text, Durability::ContentsAndName));
        if let Err(error) = saved {
            error!(path = ?self.path, %error, "cannot change the list of crashes");
        }
    }

    fn read(&self) -> Vec<u8> {
        fs::read(&self.path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                error!(path = ?self.path, %error, "cannot read the crashes");
            }
            Vec::new()
        })
    }
}

impl Crash {
    /// A line that a full disk or the end of the process has cut short counts as far as its task.
    fn parse(line: &[u8]) -> Option<Self> {
        const KEY: &[u8] = br#""task":"#;
        serde_json::from_slice(line).ok().or_else(|| {
            let name = &line[line.windows(KEY.len()).position(|it| it == KEY)? + KEY.len()..];
            let task = String::deserialize(&mut serde_json::Deserializer::from_slice(name)).ok()?;
            Some(Self { task, node: String::new(), detail: String::new() })
        })
    }
}

/// Those that are not blank, each with its number.
fn lines(bytes: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let numbered = bytes.split(|&byte| byte == b'\n').zip(1..).flat_map(|(line, number)| {
        line.split(|&byte| byte == b'\r').map(move |text| (text.trim_ascii(), number))
    });
    numbered.filter(|(text, _)| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = r#"{"version":1,"task":"a","node":"n","detail":"it fell"}"#;

    #[test]
    fn a_line_that_is_cut_anywhere_loses_no_other_and_counts_once_it_has_its_task() {
        let dir = tempfile::tempdir().unwrap();
        let crashes = Crashes { path: dir.path().join(NAME) };
        let line = r#"{"version":1,"task":"µ\"b","node":"µ","detail":"it fell"}"#;
        for length in 0..=line.len() {
            let cut = &line.as_bytes()[..length];
            fs::write(&crashes.path, [FIRST.as_bytes(), b"\n", cut].concat()).unwrap();
            let has_task = length >= line.find(r#","node""#).unwrap();
            let held: Vec<_> = crashes.reasons().into_keys().collect();
            assert_eq!(held, ["a", "µ\"b"][..1 + usize::from(has_task)], "{length}");
        }
    }

    #[test]
    fn forgetting_a_task_keeps_lines_that_are_newer_or_unreadable() {
        let dir = tempfile::tempdir().unwrap();
        let crashes = Crashes { path: dir.path().join(NAME) };
        let others = "{\"version\":2,\"task\":\"b\",\"node\":[1]}\n{\"vers\n";
        fs::write(&crashes.path, format!("{FIRST}\r{others}")).unwrap();
        let forgiven = crashes.forget(|task| task == "a");
        assert_eq!(fs::read_to_string(&crashes.path).unwrap(), others);
        assert_eq!(Vec::from_iter(crashes.reasons().into_keys()), ["b"]);
        crashes.remember(&forgiven);
        assert_eq!(Vec::from_iter(crashes.reasons().into_keys()), ["a", "b"]);
    }
}
