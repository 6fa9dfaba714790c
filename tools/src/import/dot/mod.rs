//! Graphviz's DOT, in two conventions: a `wcet` attribute on each node, or DAG-scheduling's, where
//! a pseudo-node holds `D` and `T` and the labels are the WCETs.

mod drawing;
mod lexer;
mod parser;

use std::collections::HashMap;

use dagrt::file::Source;

use super::dropped::{BRANCHING, PINNING};
use super::graph::{Graph, check_task_count};
use super::time::Time;
use drawing::{Attributes, Drawing, Key, Node};
use lexer::{Lexer, Token};
use parser::Parser;

use crate::import::syntax::{Fault, Position, did_you_mean, quoted};

/// Names that DOT's examples and DAG-scheduling give to every graph. The file's name says more.
const STOCK_NAMES: [&str; 3] = ["G", "g", "Task"];

pub fn detect(source: &Source) -> bool {
    let mut lexer = Lexer::new(source);
    let starts = |token: Token| ["strict", "graph", "digraph"].iter().any(|k| token.is_keyword(k));
    // In YAML, `graph` is followed by a colon.
    lexer.token().is_ok_and(|(token, _)| starts(token))
        && !matches!(lexer.token(), Ok((Token::Mark(':'), _)))
}

/// `chosen` is the attribute that holds the WCETs, if the user has named one.
pub fn read(source: &Source, chosen: Option<&str>) -> Result<Vec<Graph>, Fault> {
    let mut parser = Parser::new(source, chosen)?;
    let mut graphs = Vec::new();
    while let Some((name, drawing)) = parser.graph()? {
        let is_used = drawing.nodes.iter().any(|node| node.attributes.get(Key::Chosen).is_some());
        let mut graph = interpret(drawing)?;
        if let Some(chosen) = chosen.filter(|_| !is_used) {
            let others =
                graph.candidates().map(|all| format!("; they have {all}")).unwrap_or_default();
            return Err(Fault::new(format!(
                "no node has the attribute {}{others}",
                quoted(chosen)
            )));
        }
        graph.name = name.filter(|name| !STOCK_NAMES.contains(&name.as_str()));
        graphs.push(graph);
        check_task_count(graphs.len())?;
    }
    Ok(graphs)
}

/// Refuses an attribute that looks like one of ours, since dropping it would change the timing.
fn check_spelling(name: &str, at: Position) -> Result<(), Fault> {
    match did_you_mean(name, ["wcet", "period", "deadline", "offset"]) {
        Some(hint) => Err(at.fault(format!("unknown attribute {}; {hint}", quoted(name)))),
        None => Ok(()),
    }
}

fn interpret(drawing: Drawing) -> Result<Graph, Fault> {
    let Drawing { nodes, edges, scopes, dropped, numeric, .. } = drawing;
    let mut graph = Graph::default();
    (graph.dropped, graph.numeric_attributes) = (dropped, numeric);
    for scope in &scopes {
        read_timing(&mut graph, &scope.own)?;
    }
    let (mut connected, mut has_successor) = (vec![false; nodes.len()], vec![false; nodes.len()]);
    for &(from, to, _) in &edges {
        (connected[from], connected[to], has_successor[from]) = (true, true, true);
    }
    let pseudo = |index: usize| !connected[index] && is_pseudo(&nodes[index]);
    let labelled = (0..nodes.len()).any(pseudo);
    // Only unconnected nodes are left out, so no edge meets their placeholder.
    let mut indices = vec![usize::MAX; nodes.len()];
    let names = names(&nodes);
    if names.iter().zip(&nodes).any(|(name, node)| *name != node.name) {
        graph.notes.push(
            "nodes whose ids are addresses are named by their labels, where those are unique"
                .into(),
        );
    }
    for (index, node) in nodes.iter().enumerate() {
        let attributes = &node.attributes;
        read_timing(&mut graph, attributes)?;
        if pseudo(index) {
            read_timing(&mut graph, &label_timing(attributes))?;
        } else if !connected[index] && attributes.is_invisible() && !is_timed(attributes) {
            graph.dropped.add("invisible nodes", &node.name);
        } else {
            let wcet = wcet(&mut graph, attributes, labelled)?;
            indices[index] = graph.vertex(names[index], node.at, wcet)?;
            if attributes.text(Key::Shape) == "diamond" && (labelled || has_successor[index]) {
                graph.dropped.add(BRANCHING, "shape=diamond");
            }
        }
    }
    for (from, to, at) in edges {
        graph.edge(indices[from], indices[to], at)?;
    }
    Ok(graph)
}

/// Each node's id. Tools that dump a graph from memory use addresses, and then a unique label says more.
fn names(nodes: &[Node]) -> Vec<&str> {
    let mut uses = HashMap::<&str, usize>::new();
    for text in nodes.iter().flat_map(|node| [&node.name, node.attributes.text(Key::Label)]) {
        *uses.entry(text).or_default() += 1;
    }
    let is_address = |id: &str| {
        let digits = id.split_once("0x").map_or("", |(_, digits)| digits);
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    let each = nodes.iter().map(|node| match node.attributes.text(Key::Label) {
        "" | "\\N" => &node.name,
        label if is_address(&node.name) && uses[label] == 1 => label,
        _ => &node.name,
    });
    each.collect()
}

fn is_timed(attributes: &Attributes) -> bool {
    attributes.wcet().is_some()
}

fn is_pseudo(node: &Node) -> bool {
    let holds =
        |attributes: &Attributes| attributes.get(Key::T).or(attributes.get(Key::D)).is_some();
    !is_timed(&node.attributes)
        && (holds(&node.attributes) || holds(&label_timing(&node.attributes)))
}

/// DAG-scheduling reads `D` and `T` as attributes, but writes them as the label `D=20 T=30`.
fn label_timing(attributes: &Attributes) -> Attributes {
    let mut found = Attributes::default();
    let Some((label, at)) = attributes.get(Key::Label) else { return found };
    for (name, value) in label.split_whitespace().filter_map(|word| word.split_once('=')) {
        if let Some(key @ (Key::T | Key::D)) = Key::named(name) {
            found.set(key, value.trim_end_matches(',').into(), at);
        }
    }
    found
}

fn read_timing(graph: &mut Graph, attributes: &Attributes) -> Result<(), Fault> {
    let time = |key, what| attributes.get(key).map(|(text, at)| Time::parse(text, what, at));
    for key in [Key::Period, Key::T] {
        graph.periods.extend(time(key, "the period").transpose()?);
    }
    for key in [Key::Deadline, Key::D] {
        graph.deadlines.extend(time(key, "the deadline").transpose()?);
    }
    graph.offsets.extend(time(Key::Offset, "the offset").transpose()?);
    Ok(())
}

fn wcet(graph: &mut Graph, attributes: &Attributes, labelled: bool) -> Result<Option<Time>, Fault> {
    if let Some((text, at)) = attributes.wcet() {
        if attributes.get(Key::Chosen).and(attributes.get(Key::Wcet)).is_some() {
            graph.dropped.add("times beside those that --wcet-attribute names", "wcet");
        }
        return Time::parse(text, "the WCET", at).map(Some);
    }
    // `\N` is Graphviz's default label, the node's name.
    let label = attributes.get(Key::Label).filter(|&(label, _)| labelled && label != "\\N");
    let Some((label, at)) = label else { return Ok(None) };
    // DAG-scheduling writes `57(3, p:1)`: the WCET, then the node's number and its core.
    let (time, rest) = label.split_once('(').unwrap_or((label, ""));
    if rest.contains("p:") {
        graph.dropped.add(PINNING, "p");
    }
    Time::parse(time, "the label, which holds the WCET,", at).map(Some)
}
