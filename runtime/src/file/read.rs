//! Version 1: from the document's tree to settings and tasks.

use std::collections::HashMap;
use std::time::Duration;

use super::contents::{Contents, VERSION, implied_hand_off, on_overrun_name};
use super::error::{Fault, quoted};
use super::fields::{Field, Fields, whole_number, within};
use super::read_wiring::{self, Channels};
use super::yaml::Value;
use super::{limits, read_dag, read_release, read_watch};
use crate::analysis::{Overheads, Test};
use crate::model::{self, Cores, Idle, Isolation, OnOverrun, Order, Policy, Task};
use crate::units::exact;

const FILE_KEYS: &[&str] = &[
    "version",
    "cores",
    "policy",
    "idle",
    "admission",
    "order",
    "overheads",
    "channels",
    "chains",
    "tasks",
];
const OVERHEAD_KEYS: &[&str] =
    &["dispatch", "continuation", "preemption", "migration", "release_jitter", "hand_off"];
const TASK_KEYS: &[&str] = &[
    "name",
    "period",
    "deadline",
    "offset",
    "release",
    "tolerance",
    "longest_gap",
    "pipeline",
    "backlog",
    "on_overrun",
    "isolation",
    "handles",
    "core",
    "nodes",
];

pub(super) fn contents(root: &Value) -> Result<Contents, Fault> {
    // The version comes first: a newer file's keys are not misspelt.
    if let Some(version) = root.get("version") {
        check_version(version)?;
    }
    let is_ignored = |key: &str| key.starts_with("x-") || key == "$schema";
    let fields = Fields::ignoring(root, "a task-set file", FILE_KEYS, is_ignored)?;
    fields.required("version", "1")?;

    let mut file = Contents::default();
    if let Some(field) = fields.optional("cores") {
        file.cores = cores(field)?;
    }
    if let Some(field) = fields.optional("policy") {
        file.policy = field.choice(Policy::ALL, Policy::name)?;
    }
    if let Some(field) = fields.optional("idle") {
        file.idle = field.choice(Idle::ALL, Idle::name)?;
    }
    if let Some(field) = fields.optional("admission") {
        file.test = field.choice(Test::ALL, Test::name)?;
    }
    if let Some(field) = fields.optional("order") {
        file.order = field.choice(Order::ALL, Order::name)?;
    }
    if let Some(field) = fields.optional("overheads") {
        file.overheads = overheads(field.value)?;
    }
    let channels = fields.optional("channels").map(Channels::read).transpose()?;
    file.tasks = tasks(fields.required("tasks", "[...]")?, &channels.unwrap_or_default())?;
    if let Some(field) = fields.optional("chains") {
        file.chains = read_wiring::chains(field)?;
    }
    read_wiring::check(root, &file.tasks, &file.chains)?;
    Ok(file)
}

fn check_version(version: &Value) -> Result<(), Fault> {
    match version.as_text().and_then(whole_number) {
        Some(VERSION) => Ok(()),
        Some(newer) if newer > VERSION => Err(version.at().fault(format!(
            "the file has version {newer}, but this dagrt reads up to version {VERSION}; \
             upgrade dagrt"
        ))),
        _ => Err(version.mismatch("`version`", "1")),
    }
}

fn cores(field: Field) -> Result<Cores, Fault> {
    const MOST: usize = model::limits::CORES;
    let wanted = || field.mismatch(&format!("a count from 1 to {MOST}, or CPU ids like `[2, 3]`"));
    let Some(items) = field.value.as_list() else {
        return field.integer(1..=MOST).map(Cores::Count).map_err(|_| wanted());
    };
    if items.is_empty() {
        return Err(field.at().fault("`cores` lists no CPU; name one, or remove the key"));
    }
    let mut ids = Vec::new();
    for item in items {
        let id = item.as_text().and_then(whole_number).filter(|&id| id < MOST);
        let wrong = || item.mismatch("a CPU id in `cores`", &format!("from 0 to {}", MOST - 1));
        let id = id.ok_or_else(wrong)?;
        if ids.contains(&id) {
            return Err(item.at().fault(format!("`cores` lists CPU {id} twice; remove one")));
        }
        ids.push(id);
    }
    Ok(Cores::Ids(ids))
}

fn overheads(value: &Value) -> Result<Overheads, Fault> {
    let fields = Fields::new(value, "`overheads`", OVERHEAD_KEYS)?;
    let time = |key, default: Duration| fields.optional(key).map_or(Ok(default), Field::duration);
    let default = Overheads::default();
    let dispatch = fields.optional("dispatch").map(Field::duration).transpose()?;
    let stated = dispatch
        .map_or(default, |dispatch| default.with_dispatch(dispatch))
        .with_preemption(time("preemption", default.preemption())?)
        .with_migration(time("migration", default.migration())?)
        .with_release_jitter(time("release_jitter", default.release_jitter())?);
    let stated = stated.with_hand_off(time("hand_off", implied_hand_off(stated))?);
    let Some(field) = fields.optional("continuation") else { return Ok(stated) };
    let continuation = field.duration()?;
    // Admission would charge only `dispatch`, which is less than the file says.
    if continuation > stated.dispatch() {
        return Err(field.at().fault(format!(
            "`continuation` is above `dispatch` ({}), which includes it; raise `dispatch`",
            exact(stated.dispatch())
        )));
    }
    Ok(stated.with_continuation(continuation))
}

fn tasks(field: Field, channels: &Channels) -> Result<Vec<Task>, Fault> {
    let items = field.list()?;
    let subtasks = items.iter().filter_map(|task| Some(task.get("nodes")?.as_list()?.len())).sum();
    for (count, what, limit) in
        [(items.len(), "tasks", model::limits::TASKS), (subtasks, "subtasks", limits::SUBTASKS)]
    {
        if count > limit {
            return Err(field.at().fault(model::ModelError::TooMany { what, count, limit }));
        }
    }
    let mut lines = HashMap::with_capacity(items.len());
    let mut tasks = Vec::with_capacity(items.len());
    for item in items {
        let task = task(item, channels).map_err(|fault| within(fault, "task", item))?;
        if let Some(line) = lines.insert(task.name().to_owned(), item.at().line()) {
            let name = quoted(task.name());
            let message = format!("the task on line {line} is named {name} too; rename one");
            return Err(item.at().fault(message));
        }
        tasks.push(task);
    }
    Ok(tasks)
}

fn task(value: &Value, channels: &Channels) -> Result<Task, Fault> {
    let fields = Fields::new(value, "a task", TASK_KEYS)?;
    let name = fields.required("name", "control")?.name()?;
    let period = fields.required("period", "10ms")?;
    let nodes = fields.required("nodes", "[{name: step, wcet: 1ms}]")?;
    let dag = read_dag::dag(nodes, channels)?;
    let mut task =
        Task::new(name, dag, period.duration()?).map_err(|error| period.at().fault(error))?;
    if let Some(field) = fields.optional("deadline") {
        task = task.with_deadline(field.duration()?).map_err(|error| field.at().fault(error))?;
    }
    if let Some(field) = fields.optional("offset") {
        task = task.with_offset(field.duration()?).map_err(|error| field.at().fault(error))?;
    }
    if let Some(field) = fields.optional("backlog") {
        let backlog = field.integer(0..=model::limits::BACKLOG)?;
        task = task.with_backlog(backlog).map_err(|error| field.at().fault(error))?;
    }
    if let Some(field) = fields.optional("on_overrun") {
        let all = [OnOverrun::Contain, OnOverrun::Observe];
        task = task.with_on_overrun(field.choice(&all, on_overrun_name)?);
    }
    if let Some(field) = fields.optional("isolation") {
        task = task.with_isolation(field.choice(Isolation::ALL, Isolation::name)?);
    }
    if let Some(field) = fields.optional("handles") {
        let watch = read_watch::watch(field)?;
        task = task.with_handles(watch).map_err(|error| field.at().fault(error))?;
    }
    if let Some(field) = fields.optional("core") {
        task = task.with_core(field.core()?);
    }
    check_one_thread(&task, nodes.list()?)?;
    read_release::apply(task, &fields, channels)
}

/// The `same_thread` nodes of a task share one thread, and that stays on one core.
fn check_one_thread(task: &Task, items: &[Value]) -> Result<(), Fault> {
    let nodes = task.dag().nodes().iter().zip(items).filter(|(node, _)| node.same_thread());
    let mut pinned =
        nodes.filter_map(|(node, item)| Some((node, item, node.core().or(task.core())?)));
    let Some((first, _, shared)) = pinned.next() else { return Ok(()) };
    let Some((_, item, core)) = pinned.find(|&(.., core)| core != shared) else { return Ok(()) };
    let fault = item.get("core").unwrap_or(item).at().fault(format!(
        "it is pinned to core {core} and {} to core {shared}, but a task's `same_thread` nodes \
         share one thread; pin them to one core",
        quoted(first.name())
    ));
    Err(within(fault, "node", item))
}
