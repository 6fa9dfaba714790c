//! The tasks that have crashed the service. A start holds them back until they are added anew.
//!
//! The dying process appends to the file, so it is apart from the state file, one JSON object a line.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use dagrt::text::escaped;
use serde::{Deserialize, Serialize};
use tracing::error;

use crate::output::atomic::{Draft, Durability};
use crate::plugin::crash;

const NAME: &str = "crashes.jsonl";
/// While new code is set up beside the running tasks that it is to replace: their names.
const ON_TRIAL: &str = "replacing.json";

#[derive(Deserialize, Serialize)]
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

pub struct Trial(PathBuf);

impl Drop for Trial {
    fn drop(&mut self) {
        // It is usually not there at a start.
        let _ = fs::remove_file(&self.0);
    }
}

impl Crashes {
    /// From now on a crash is recorded in the state folder `folder`.
    pub fn open(folder: &Path) -> Self {
        let path = folder.join(NAME);
        crash::record_in(&path);
        let crashes = Self { path };
        let trial = Trial(folder.join(ON_TRIAL));
        if let Ok(bytes) = fs::read(&trial.0) {
            let names: Vec<String> = serde_json::from_slice(&bytes).unwrap_or_default();
            crashes.forget(|task| names.iter().any(|name| name == task));
        }
        crashes
    }

    /// Until the result is dropped, a crash is not held against the stored tasks with these names.
    pub fn trial(&self, names: &[&str]) -> Trial {
        let path = self.path.with_file_name(ON_TRIAL);
        if let Err(error) = fs::write(&path, serde_json::Value::from(names).to_string()) {
            error!(?path, %error, "cannot note the tasks that are being replaced");
        }
        Trial(path)
    }

    /// For each task, why it is held back.
    pub fn reasons(&self) -> BTreeMap<String, String> {
        let reason = |Crash { task, node, detail }| {
            let reason = format!(
                "it is held back because it crashed the service: node `{}`: {}. To try it again, \
                 remove it and add it",
                escaped(node),
                escaped(detail)
            );
            (task, reason)
        };
        self.read().into_iter().map(reason).collect()
    }

    /// Forgets the crashes of the tasks that `is_forgiven` is true for. A failure is logged.
    pub fn forget(&self, is_forgiven: impl Fn(&str) -> bool) {
        let mut crashes = self.read();
        if crashes.extract_if(.., |crash| is_forgiven(&crash.task)).count() == 0 {
            return;
        }
        let lines = crashes.iter().flat_map(serde_json::to_string).map(|line| line + "\n");
        let text: String = lines.collect();
        let saved = Draft::with_fixed_name(&self.path, 0o600)
            .map_err(Into::into)
            .and_then(|draft| draft.save(text.as_bytes(), Durability::ContentsAndName));
        if let Err(error) = saved {
            error!(path = ?self.path, %error, "cannot forget a crash");
        }
    }

    /// A line that cannot be read, as one that the end of the process has cut short, is logged and
    /// left out.
    fn read(&self) -> Vec<Crash> {
        let bytes = fs::read(&self.path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                error!(path = ?self.path, %error, "cannot read the crashes");
            }
            Vec::new()
        });
        let (text, is_utf8) = (String::from_utf8_lossy(&bytes), str::from_utf8(&bytes).is_ok());
        let lines = text.trim_start_matches('\u{feff}').lines().zip(1..);
        let parse = |(text, line): (&str, usize)| {
            let fault = "it is not a JSON object in UTF-8 with a `task`";
            let crash = serde_json::from_str::<Crash>(text).ok();
            crash.filter(|crash| is_utf8 || !crash.task.contains('\u{fffd}')).or_else(|| {
                error!(path = ?self.path, line, detail = fault, "cannot read a crash");
                None
            })
        };
        lines.filter(|(text, _)| !text.trim().is_empty()).filter_map(parse).collect()
    }
}
