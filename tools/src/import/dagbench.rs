//! DAGBench's `graph.json`. A task takes its `cost` over a machine's speed; no unit, no period.

use super::graph::{self, Graph, list, required};
use super::syntax::{Fault, Value};
use super::time::Time;

pub fn read(root: &Value) -> Result<Graph, Fault> {
    let mut graph = Graph::default();
    let [name, inner] = graph.dropped.pick(root, "the file", ["name", "task_graph"])?;
    graph.name = name.map(graph::name).transpose()?.map(str::to_owned);
    let inner = required(inner, "task_graph", root)?;
    let [tasks, dependencies] =
        graph.dropped.pick(inner, "`task_graph`", ["tasks", "dependencies"])?;
    for task in list(tasks, "tasks", inner)? {
        let [name, cost] = graph.dropped.pick(task, "a task", ["name", "cost"])?;
        graph.vertex_named(required(name, "name", task)?, Time::optional(cost, "`cost`")?)?;
    }
    graph.links(list(dependencies, "dependencies", inner)?, ["source", "target"])?;
    Ok(graph)
}
