//! Tasks that wait for a channel which nothing in their file will ever write.

use std::collections::{HashMap, HashSet};

use dagrt::model::Task;
use dagrt::text::escaped;

use crate::output;

pub fn warn(tasks: &[Task]) {
    let (mut waiting, mut released) = (HashMap::<&str, Vec<&Task>>::new(), Vec::new());
    for task in tasks {
        match task.release().channel() {
            Some(channel) => waiting.entry(channel).or_default().push(task),
            None => released.push(task),
        }
    }
    while let Some(task) = released.pop().filter(|_| !waiting.is_empty()) {
        released.extend(task.writes().filter_map(|it| waiting.remove(it.name())).flatten());
    }
    let left: HashSet<&str> = waiting.into_keys().collect();
    let first = tasks
        .iter()
        .find_map(|it| Some((it, it.release().channel().filter(|it| left.contains(it))?)));
    if let Some((task, channel)) = first {
        let (task, channel) = (escaped(task.name()), escaped(channel));
        output::warning(format!(
            "nothing in this file will release `{task}`: no task that is ever released writes `{channel}`"
        ));
    }
}
