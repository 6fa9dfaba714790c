//! Admitting the stored tasks again. One that cannot run is kept, with the reason.

use dagrt::model::Task;
use dagrt::{BoundTask, Runtime, TaskHandle};
use tracing::{error, info};

use super::control::Entry;
use super::shared::Service;
use super::store::Stored;
use crate::plugin;

/// Earlier tasks come first where not all of them fit.
pub fn restore(service: &Service, stored: Vec<Stored>) -> Vec<Entry> {
    let runtime = &service.runtime;
    let tasks: Vec<Result<Task, String>> = stored.iter().map(Stored::task).collect();
    let all_fit = runtime.check(&Vec::from_iter(tasks.iter().flatten().cloned())).is_ok();

    let (mut chosen, mut runnable) = (Vec::new(), Vec::new());
    let choose = |(task, stored): (Result<Task, String>, &Stored)| {
        let task = [task?];
        if !all_fit {
            runtime
                .check(&[&chosen[..], &task].concat())
                .map(drop)
                .map_err(|why| why.to_string())?;
        }
        runnable.extend(plugin::load_all(&task, &stored.folder).map_err(|why| why.to_string())?);
        chosen.extend(task);
        Ok(())
    };
    let choices: Vec<Result<(), String>> = tasks.into_iter().zip(&stored).map(choose).collect();

    let mut handles = admit(runtime, runnable).into_iter();
    let entry = |(stored, choice): (Stored, Result<(), String>)| {
        let handle = choice.and_then(|()| handles.next().expect("each chosen task was offered"));
        logged(Entry { stored, handle })
    };
    stored.into_iter().zip(choices).map(entry).collect()
}

/// Keeps every task, and loads none.
pub fn keep_stopped(stored: Vec<Stored>) -> Vec<Entry> {
    let why = "the service was started with --no-restore";
    stored.into_iter().map(|stored| logged(Entry { stored, handle: Err(why.into()) })).collect()
}

/// Together if the host allows, so that the offsets count from one start.
fn admit(runtime: &Runtime, tasks: Vec<BoundTask>) -> Vec<Result<TaskHandle, String>> {
    let singly = |task| runtime.admit(task).map_err(|why| why.to_string());
    match runtime.admit_all(tasks) {
        Ok(handles) => handles.into_iter().map(Ok).collect(),
        Err(refused) => refused.into_tasks().into_iter().map(singly).collect(),
    }
}

fn logged(entry: Entry) -> Entry {
    match &entry.handle {
        Ok(_) => info!(task = entry.stored.name, "restored"),
        Err(why) => error!(task = entry.stored.name, detail = why, "not restored"),
    }
    entry
}
