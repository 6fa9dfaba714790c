//! Reading a task-set file only if there is memory for it, since a failed allocation would end every
//! task. With aliases a small file stands for a large set, so the second step is estimated apart.

use dagrt::file::internal::{Value, task_set_from};
use dagrt::file::{Source, TaskSetFile};
use dagrt::host;

use crate::process::Failure;

/// More than a tree of YAML or JSON takes for each byte of its text.
const TREE_BYTES: u64 = 80;
/// More than the tasks take, with the text that is stored of them: for a task or a node, for another
/// value, and for each byte of that.
const MAPPING_BYTES: u64 = 256;
const VALUE_BYTES: u64 = 32;
const TEXT_BYTES: u64 = 4;

pub fn task_set(source: &Source) -> Result<TaskSetFile, Failure> {
    check_room_for_tree(source.text().len())?;
    let tree = Value::parse(source);
    check_room(tree.as_ref().ok().and_then(|root| root.get("tasks")).map_or(0, expanded_bytes))?;
    task_set_from(source, tree).map_err(Failure::input)
}

/// Whether a document of this length can be parsed.
pub fn check_room_for_tree(length: usize) -> Result<(), Failure> {
    check_room(length as u64 * TREE_BYTES)
}

pub fn check_room(bytes: u64) -> Result<(), Failure> {
    host::internal::has_room_for(bytes)
        .map_err(|why| Failure::host(format!("cannot read it: {why}")))
}

/// The parser has limited both the depth and the number of values.
fn expanded_bytes(value: &Value) -> u64 {
    match (value.as_text(), value.as_list()) {
        (Some(text), _) => VALUE_BYTES + text.len() as u64 * TEXT_BYTES,
        (_, Some(items)) => items.iter().map(expanded_bytes).sum(),
        _ => MAPPING_BYTES + value.entries().map(|(.., value)| expanded_bytes(value)).sum::<u64>(),
    }
}
