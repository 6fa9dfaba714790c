//! The DAGs for Graphviz: one cluster for each task, with its critical path in bold. Under lanes each
//! subtask names its core, and a dashed edge is one that only the order of a lane adds. Channels
//! lie between the clusters.

use std::collections::HashMap;
use std::io::{self, Write};

use dagrt::text::escaped;

use super::data::{Data, cores_of_subtasks};
use crate::output::time;

const CRITICAL: &str = "color=\"#c2410c\", penwidth=2.5";
const LANE: &str = "style=dashed, color=gray50, constraint=false";

pub fn write(out: &mut impl Write, data: &Data) -> io::Result<()> {
    writeln!(out, "digraph tasks {{\n  rankdir=LR;\n  node [shape=box, style=rounded];")?;
    for (index, task) in data.tasks.iter().enumerate() {
        let (period, deadline) = (time(task.period_ns), time(task.deadline_ns));
        writeln!(out, "  subgraph cluster_{index} {{")?;
        writeln!(
            out,
            "    label=\"{}\\nperiod {period}, deadline {deadline}\";",
            text(&task.name)
        )?;
        let mut place_on_path = vec![None; task.nodes.len()];
        for (place, &node) in task.critical_path.iter().enumerate() {
            place_on_path[node] = Some(place);
        }
        let cores = cores_of_subtasks(task);
        for (id, node) in task.nodes.iter().enumerate() {
            let observed =
                node.execution_ns.map(|times| format!("\\nobserved {}", time(times.max)));
            let style = place_on_path[id].map(|_| format!(", {CRITICAL}"));
            writeln!(
                out,
                "    t{index}n{id} [label=\"{}\\nWCET {}{}{}\"{}];",
                text(&node.name),
                time(node.wcet_ns),
                observed.unwrap_or_default(),
                cores[id].map(|core| format!("\\ncore {core}")).unwrap_or_default(),
                style.unwrap_or_default(),
            )?;
            for &before in &node.after {
                let places = place_on_path[before].zip(place_on_path[id]);
                let style =
                    places.filter(|&(from, to)| from + 1 == to).map(|_| format!(" [{CRITICAL}]"));
                writeln!(
                    out,
                    "    t{index}n{before} -> t{index}n{id}{};",
                    style.unwrap_or_default()
                )?;
            }
        }
        let mut last_on_core = HashMap::new();
        for step in task.placement.iter().flat_map(|placement| &placement.steps) {
            for &id in &step.nodes {
                let before = last_on_core.insert(step.core, id);
                if let Some(before) = before.filter(|it| !task.nodes[id].after.contains(it)) {
                    writeln!(out, "    t{index}n{before} -> t{index}n{id} [{LANE}];")?;
                }
            }
        }
        writeln!(out, "  }}")?;
    }
    channels(out, data)?;
    writeln!(out, "}}")
}

fn channels(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let mut ids = HashMap::new();
    for (index, task) in data.tasks.iter().enumerate() {
        for (id, node) in task.nodes.iter().enumerate() {
            let reads = node.reads.iter().map(|name| (name, true));
            for (name, is_read) in reads.chain(node.writes.iter().map(|name| (name, false))) {
                let next = ids.len();
                let channel = *ids.entry(name).or_insert(next);
                if channel == next {
                    writeln!(out, "  c{channel} [shape=ellipse, label=\"{}\"];", text(name))?;
                }
                match is_read {
                    true => writeln!(out, "  c{channel} -> t{index}n{id};")?,
                    false => writeln!(out, "  t{index}n{id} -> c{channel};")?,
                }
            }
        }
    }
    Ok(())
}

/// In a label Graphviz reads both backslash escapes and HTML entities.
fn text(name: &str) -> String {
    let one_line = escaped(name).to_string();
    one_line.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}
