//! What a recording adds to the JSON results, and the results of a saved recording.

use dagrt::trace::internal::{Data, IncidentRecord, NodeRecord, Percentiles, TaskRecord};
use serde_json::{Value, json};

use super::figures::{broken_bounds, margin_ns};

/// Adds to `results`, whose `tasks` are those of `data`.
pub fn explained(mut results: Value, data: &Data) -> Value {
    let tasks = results["tasks"].as_array_mut().into_iter().flatten();
    for (entry, task) in tasks.zip(&data.tasks) {
        entry["simulated_max_ns"] = json!(task.simulated_max_ns);
        entry["margin_ns"] = json!(margin_ns(task));
        entry["broken_bounds"] = json!(broken_bounds(task));
        entry["causes"] = json!(task.causes);
    }
    let incident = |incident: &IncidentRecord| {
        let mut entry = json!(incident);
        entry["task"] = json!(data.tasks[incident.task].name);
        entry
    };
    results["simulated_until_ns"] = json!(data.setting.simulated_until_ns);
    results["incidents"] = data.incidents.iter().map(incident).collect();
    results["lost_events"] = json!(data.losses.events);
    results["unlisted_incidents"] = json!(data.losses.incidents);
    results
}

/// The keys of `run --json` that a recording holds.
pub fn results(data: &Data) -> Value {
    let setting = &data.setting;
    let times = |times: Option<Percentiles>| {
        json!(times.unwrap_or(Percentiles { min: 0, p50: 0, p99: 0, p999: 0, max: 0 }))
    };
    let node = |node: &NodeRecord| {
        let execution = times(node.execution_ns);
        json!({"name": node.name, "wcet_ns": node.wcet_ns, "jobs": node.jobs, "execution_ns": execution})
    };
    let task = |task: &TaskRecord| {
        json!({
            "name": task.name,
            "period_ns": task.period_ns,
            "deadline_ns": task.deadline_ns,
            "response_bound_ns": task.response_bound_ns,
            "jobs": task.jobs,
            "misses": task.misses,
            "overruns": task.overruns,
            "skipped": task.skipped,
            "failures": task.failures,
            "preemptions": task.preemptions,
            "migrations": task.migrations,
            "response_ns": times(task.response_ns),
            "release_latency_ns": times(task.release_latency_ns),
            "nodes": task.nodes.iter().map(node).collect::<Value>(),
        })
    };
    let results = json!({
        "mode": setting.mode,
        "admitted": setting.admitted,
        "forced": setting.mode.is_some() && !setting.admitted,
        "guaranteed": setting.guaranteed,
        "test": setting.test,
        "cores": setting.cores,
        "cpus": setting.cpus,
        "order": setting.order,
        "tasks": data.tasks.iter().map(task).collect::<Value>(),
    });
    explained(results, data)
}
