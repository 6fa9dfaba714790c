//! Version 1: from a task's `nodes` to its DAG.

use std::collections::HashMap;

use super::error::{Fault, Position, quoted};
use super::fields::{Field, Fields, within};
use super::read_wiring::Channels;
use super::yaml::Value;
use super::{limits, suggest};
use crate::model::{Call, Dag, ModelError, Node, NodeId, Work};

const NODE_KEYS: &[&str] =
    &["name", "wcet", "after", "work", "call", "core", "same_thread", "reads", "writes"];
const WORK_KEYS: &[&str] = &["min", "max"];
const CALL_KEYS: &[&str] = &["library", "symbol", "config", "output_bytes"];

pub(super) fn dag(nodes: Field, channels: &Channels) -> Result<Dag, Fault> {
    let items = nodes.list()?;
    let mut builder = Dag::builder();
    let mut ids: HashMap<&str, NodeId> = HashMap::with_capacity(items.len());
    for item in items {
        let (name, node) = node(item, channels).map_err(|fault| within(fault, "node", item))?;
        if let Some(first) = ids.insert(name, builder.node(node)) {
            let (name, line) = (quoted(name), items[first.index()].at().line());
            let message = format!("the node on line {line} is named {name} too; rename one");
            return Err(item.at().fault(message));
        }
    }
    for (index, item) in items.iter().enumerate() {
        for entry in after(item) {
            let from = entry.as_text().and_then(|name| ids.get(name));
            let from =
                from.ok_or_else(|| within(unknown_predecessor(entry, items), "node", item))?;
            builder.edge(*from, NodeId::new(index));
        }
    }
    builder.build().map_err(|error| {
        let edge = match &error {
            ModelError::Cycle(names) => backward_edge(names, &ids, items),
            _ => None,
        };
        edge.unwrap_or(nodes.at()).fault(error)
    })
}

/// The entries of a node's `after`: a list, one name, or nothing.
fn after<'v>(node: &'v Value<'v>) -> &'v [Value<'v>] {
    let after = node.get("after").filter(|after| !after.is_null());
    after.map_or(&[], |after| after.as_list().unwrap_or(std::slice::from_ref(after)))
}

fn unknown_predecessor(entry: &Value, nodes: &[Value]) -> Fault {
    let Some(name) = entry.as_text() else {
        return entry.mismatch("an entry of `after`", "a node's name");
    };
    let names = nodes.iter().filter_map(|node| node.get("name")?.as_text());
    let first = name.split([',', ' ']).next().filter(|first| *first != name);
    let hint = if names.clone().any(|known| Some(known) == first) {
        Some("write several names like `[a, b]`".to_owned())
    } else {
        suggest::did_you_mean(name, names)
    };
    let hint = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
    entry.at().fault(format!("`after` names {}, which is no node of this task{hint}", quoted(name)))
}

/// Where a cycle goes against the order of declaration, which is the likeliest mistake.
fn backward_edge(
    cycle: &[String],
    ids: &HashMap<&str, NodeId>,
    nodes: &[Value],
) -> Option<Position> {
    let id = |name: &String| ids.get(name.as_str());
    let edge = cycle.windows(2).find(|edge| id(&edge[0]) >= id(&edge[1]))?;
    let entries = after(&nodes[id(&edge[1])?.index()]);
    entries.iter().find(|entry| entry.as_text() == Some(&edge[0])).map(Value::at)
}

fn node<'v>(value: &'v Value<'v>, channels: &Channels) -> Result<(&'v str, Node), Fault> {
    let fields = Fields::new(value, "a node", NODE_KEYS)?;
    let name = fields.required("name", "step")?.name()?;
    let mut node = Node::new(name, fields.required("wcet", "1ms")?.duration()?);
    if let Some(field) = fields.optional("work") {
        node = node.with_work(work(field)?);
    }
    if let Some(field) = fields.optional("call") {
        node = node.with_call(call(field.value)?);
    }
    if let Some(field) = fields.optional("core") {
        node = node.with_core(field.core()?);
    }
    if let Some(field) = fields.optional("same_thread") {
        node = node.with_same_thread(field.boolean()?);
    }
    let names = |key| {
        fields.optional(key).filter(|it| !it.value.is_null()).into_iter().flat_map(Field::items)
    };
    for field in names("reads") {
        node = node.with_reads(channels.named(field)?.clone());
    }
    for field in names("writes") {
        node = node.with_writes(channels.named(field)?.clone());
    }
    Ok((name, node))
}

fn work(field: Field) -> Result<Work, Fault> {
    if field.value.as_text().is_some() {
        return field.duration().map(Work::fixed);
    }
    let fields = Fields::new(field.value, "`work`, if not a duration,", WORK_KEYS)?;
    let min = fields.required("min", "1ms")?.duration()?;
    let max = fields.required("max", "2ms")?.duration()?;
    if min > max {
        return Err(field.at().fault("`work` has its min above its max; swap them"));
    }
    Ok(Work::between(min, max))
}

fn call(value: &Value) -> Result<Call, Fault> {
    let fields = Fields::new(value, "`call`", CALL_KEYS)?;
    let word = |key, example| {
        let field = fields.required(key, example)?;
        let text = c_text(field)?;
        if text.is_empty() { Err(field.at().fault(format!("`{key}` is empty"))) } else { Ok(text) }
    };
    let mut call = Call::new(word("library", "./libact.so")?, word("symbol", "act_step")?);
    if let Some(field) = fields.optional("config") {
        call = call.with_config(c_text(field)?);
    }
    if let Some(field) = fields.optional("output_bytes") {
        call = call.with_output_bytes(field.integer(0..=limits::OUTPUT_BYTES)?);
    }
    Ok(call)
}

/// Text that is handed to C, where a zero would cut it short.
fn c_text(field: Field<'_>) -> Result<&str, Fault> {
    let text = field.text()?;
    if text.contains('\0') { Err(field.mismatch("text without `\\0`")) } else { Ok(text) }
}
