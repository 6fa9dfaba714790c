//! rtdag's YAML: parallel lists and an adjacency matrix, in microseconds.

use dagrt::units::us;

use super::dropped::COMMUNICATION;
use super::graph::{self, Graph, list};
use super::syntax::{Fault, Value};
use super::time::{Number, Round, Time};

const KEYS: [&str; 7] = [
    "dag_name",
    "dag_period",
    "dag_deadline",
    "n_tasks",
    "tasks_name",
    "tasks_wcet",
    "adjacency_matrix",
];

pub fn read(root: &Value) -> Result<Graph, Fault> {
    let mut graph = Graph::default();
    graph.unit = Some(us(1));
    let [name, period, deadline, count, names, wcets, matrix] =
        graph.dropped.pick(root, "the file", KEYS)?;
    graph.name = name.map(graph::name).transpose()?.map(str::to_owned);
    graph.periods.extend(Time::optional(period, "`dag_period`")?);
    graph.deadlines.extend(Time::optional(deadline, "`dag_deadline`")?);

    let names = list(names, "tasks_name", root)?;
    if let Some(count) = count.filter(|count| whole(count) != Some(names.len() as u128)) {
        let wanted = format!("{}, the length of `tasks_name`", names.len());
        return Err(count.mismatch("`n_tasks`", &wanted));
    }
    let one_a_task = |value, key| {
        let items = list(value, key, root)?;
        let (found, tasks) = (items.len(), names.len());
        let fault = || format!("`{key}` has {found} entries here, but there are {tasks} tasks");
        if found == tasks { Ok(items) } else { Err(value.unwrap_or(root).at().fault(fault())) }
    };
    for (name, wcet) in names.iter().zip(one_a_task(wcets, "tasks_wcet")?) {
        graph.vertex_named(name, Some(Time::read(wcet, "a WCET")?))?;
    }
    for (from, row) in one_a_task(matrix, "adjacency_matrix")?.iter().enumerate() {
        for (to, cell) in one_a_task(Some(row), "adjacency_matrix")?.iter().enumerate() {
            let wrong = || cell.mismatch("an entry of the matrix", "a number of bytes, or 0");
            if whole(cell).ok_or_else(wrong)? > 0 {
                graph.edge(from, to, cell.at())?;
                graph.dropped.add(COMMUNICATION, "adjacency_matrix");
            }
        }
    }
    Ok(graph)
}

fn whole(value: &Value) -> Option<u128> {
    Number::parse(value.as_text()?)?.times(1, Round::Up)
}
