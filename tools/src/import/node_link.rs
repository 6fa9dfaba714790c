//! NetworkX's node-link form as RD-Gen fills it: periods on nodes, deadlines on sinks, no unit.
//!
//! The Autoware variant counts microseconds, and names a file of measured times for each node.

use dagrt::file::Source;
use dagrt::units::us;

use super::graph::{Graph, list, required};
use super::measured::Measurements;
use super::settings::Settings;
use super::syntax::{Fault, Value};
use super::time::Time;

const TIME_FILE: &str = "execution_time_file";
const NODE_KEYS: [&str; 9] = [
    "id",
    "execution_time",
    "wcet",
    TIME_FILE,
    "period",
    "offset",
    "end_to_end_deadline",
    "relative_deadline",
    "deadline",
];

pub fn is_autoware(root: &Value) -> bool {
    !time_files(root).is_empty()
}

pub fn read(root: &Value, source: &Source, settings: &Settings) -> Result<Graph, Fault> {
    let mut graph = Graph::default();
    let keys = ["nodes", "links", "edges", "graph", "directed", "multigraph"];
    let [nodes, links, edges, attributes, directed, _] =
        graph.dropped.pick(root, "the file", keys)?;
    let is_true = |value: &Value| value.as_text().is_some_and(|v| v.eq_ignore_ascii_case("true"));
    if let Some(directed) = directed.filter(|directed| !is_true(directed)) {
        return Err(directed.mismatch("`directed`", "`true` for edges to say what runs first"));
    }
    if let Some(attributes) = attributes {
        read_attributes(&mut graph, attributes)?;
    }
    let mut measurements =
        Measurements::new(source, settings.times.as_deref(), settings.percentile.as_ref());
    if is_autoware(root) {
        measurements.check_present(&time_files(root))?;
        graph.unit = Some(us(1));
        graph.notes.push(measurements.note());
    }
    for node in list(nodes, "nodes", root)? {
        read_node(&mut graph, node, &mut measurements)?;
    }
    // Newer releases of NetworkX write `edges` for `links`.
    let links = match (links, edges) {
        (Some(_), Some(edges)) => return Err(edges.at().fault("there are `links` too; keep one")),
        (None, Some(_)) => list(edges, "edges", root)?,
        (_, None) => list(links, "links", root)?,
    };
    graph.links(links, ["source", "target"])?;
    Ok(graph)
}

fn time_files<'v>(root: &'v Value<'v>) -> Vec<&'v Value<'v>> {
    let nodes = root.get("nodes").and_then(Value::as_list).unwrap_or_default();
    nodes.iter().filter_map(|node| node.get(TIME_FILE)).collect()
}

fn read_attributes(graph: &mut Graph, attributes: &Value) -> Result<(), Fault> {
    let [name, period, deadline, offset] =
        graph.dropped.pick(attributes, "`graph`", ["name", "period", "deadline", "offset"])?;
    graph.name = name.and_then(Value::as_text).map(str::to_owned);
    graph.periods.extend(Time::optional(period, "the period")?);
    graph.deadlines.extend(Time::optional(deadline, "the deadline")?);
    graph.offsets.extend(Time::optional(offset, "the offset")?);
    Ok(())
}

fn read_node(graph: &mut Graph, node: &Value, measured: &mut Measurements) -> Result<(), Fault> {
    let [id, execution_time, wcet, file, period, offset, deadlines @ ..] =
        graph.dropped.pick(node, "a node", NODE_KEYS)?;
    let wcet = match (execution_time, wcet, file) {
        (time, None, None) | (None, time, None) => Time::optional(time, "the execution time")?,
        (None, None, Some(file)) => Some(measured.wcet(file)?),
        _ => return Err(node.at().fault("this node states its execution time twice; keep one")),
    };
    graph.vertex_named(required(id, "id", node)?, wcet)?;
    graph.periods.extend(Time::optional(period, "the period")?);
    graph.offsets.extend(Time::optional(offset, "the offset")?);
    for deadline in deadlines {
        graph.deadlines.extend(Time::optional(deadline, "the deadline")?);
    }
    Ok(())
}
