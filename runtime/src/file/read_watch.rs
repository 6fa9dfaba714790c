//! Version 1: a task's `handles`.

use super::error::Fault;
use super::fields::{Field, Fields};
use crate::model::{Trouble, Watch, limits};

const KEYS: &[&str] = &["task", "when", "in_a_row"];

/// From a task's name, or a mapping.
pub(super) fn watch(field: Field) -> Result<Watch, Fault> {
    let named = |field: Field| Watch::new(field.name()?).map_err(|error| field.at().fault(error));
    if field.value.as_text().is_some() {
        return named(field);
    }
    if !field.value.is_mapping() {
        return Err(field.mismatch("a task's name, or a mapping (task, when, in_a_row)"));
    }
    let fields = Fields::new(field.value, "`handles`", KEYS)?;
    let mut watch = named(fields.required("task", "control")?)?;
    if let Some(when) = fields.optional("when") {
        let troubles = when.items().map(|item| item.choice(Trouble::ALL, Trouble::name));
        watch = watch
            .with_troubles(troubles.collect::<Result<Vec<_>, _>>()?)
            .map_err(|_| when.at().fault("`when` is empty; name a trouble, like `when: miss`"))?;
    }
    if let Some(count) = fields.optional("in_a_row") {
        watch = watch
            .with_in_a_row(count.integer(1..=limits::IN_A_ROW)?)
            .map_err(|error| count.at().fault(error))?;
    }
    Ok(watch)
}
