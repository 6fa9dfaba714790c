//! The YAML of the DAG-scheduling library: tasks with `t`, `d`, `vertices` and `edges`. No unit.

use super::dropped::Dropped;
use super::graph::{Graph, check_task_count, list, required};
use super::syntax::{Fault, Value};
use super::time::Time;

pub fn read(root: &Value) -> Result<Vec<Graph>, Fault> {
    let mut dropped = Dropped::default();
    let [tasks] = dropped.pick(root, "the file", ["tasks"])?;
    let tasks = list(tasks, "tasks", root)?;
    check_task_count(tasks.len())?;
    // What the file drops as a whole is listed with its first task.
    tasks.iter().map(|task| graph(task, std::mem::take(&mut dropped))).collect()
}

fn graph(task: &Value, dropped: Dropped) -> Result<Graph, Fault> {
    let mut graph = Graph::default();
    graph.dropped = dropped;
    let [t, d, vertices, edges] =
        graph.dropped.pick(task, "a task", ["t", "d", "vertices", "edges"])?;
    graph.periods.extend(Time::optional(t, "the period `t`")?);
    graph.deadlines.extend(Time::optional(d, "the deadline `d`")?);
    for vertex in list(vertices, "vertices", task)? {
        let [id, c] = graph.dropped.pick(vertex, "a vertex", ["id", "c"])?;
        graph.vertex_named(required(id, "id", vertex)?, Time::optional(c, "the WCET `c`")?)?;
    }
    if edges.is_some() {
        graph.links(list(edges, "edges", task)?, ["from", "to"])?;
    } else if graph.vertices().len() > 1 {
        graph.notes.push("the file has no `edges`, so all nodes may run at once".into());
    }
    Ok(graph)
}
