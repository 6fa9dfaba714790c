//! A mapping with known keys, read one typed field at a time.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::error::{Fault, Position, quoted};
use super::suggest;
use super::yaml::Value;
use crate::model::{ModelError, limits};
use crate::units;

/// Words that other tools use, each with our key for the same thing.
const SYNONYMS: [(&str, &str); 28] = [
    ("cpus", "cores"),
    ("cpu", "core"),
    ("affinity", "core"),
    ("pin", "core"),
    ("scheduler", "policy"),
    ("test", "admission"),
    ("id", "name"),
    ("phase", "offset"),
    ("subtasks", "nodes"),
    ("vertices", "nodes"),
    ("cost", "wcet"),
    ("time", "wcet"),
    ("execution_time", "wcet"),
    ("deps", "after"),
    ("depends", "after"),
    ("depends_on", "after"),
    ("needs", "after"),
    ("predecessors", "after"),
    ("on", "when"),
    ("watches", "handles"),
    ("jitter", "tolerance"),
    ("trigger", "release"),
    ("stages", "pipeline"),
    ("topics", "channels"),
    ("size", "bytes"),
    ("depth", "queue"),
    ("inputs", "reads"),
    ("outputs", "writes"),
];

pub(super) struct Fields<'v>(&'v Value<'v>);

/// The value of one key.
#[derive(Clone, Copy)]
pub(super) struct Field<'v> {
    key: &'static str,
    pub(super) value: &'v Value<'v>,
}

impl<'v> Fields<'v> {
    /// `value`, which is `what`, as a mapping with no other keys than `keys`.
    pub(super) fn new(value: &'v Value<'v>, what: &str, keys: &[&str]) -> Result<Self, Fault> {
        Self::ignoring(value, what, keys, |_| false)
    }

    pub(super) fn ignoring(
        value: &'v Value<'v>,
        what: &str,
        keys: &[&str],
        ignored: fn(&str) -> bool,
    ) -> Result<Self, Fault> {
        if !value.is_mapping() {
            return Err(value.mismatch(what, &format!("a mapping ({})", keys.join(", "))));
        }
        match value.entries().find(|(key, ..)| !keys.contains(key) && !ignored(key)) {
            None => Ok(Self(value)),
            Some((key, at, _)) => {
                Err(at.fault(format!("unknown key {}; {}", quoted(key), hint(key, keys))))
            }
        }
    }

    pub(super) fn optional(&self, key: &'static str) -> Option<Field<'v>> {
        self.0.get(key).map(|value| Field { key, value })
    }

    pub(super) fn required(&self, key: &'static str, example: &str) -> Result<Field<'v>, Fault> {
        let missing = || format!("`{key}` is missing; add it, like `{key}: {example}`");
        self.optional(key).ok_or_else(|| self.0.at().fault(missing()))
    }
}

fn hint(key: &str, keys: &[&str]) -> String {
    if key.split_once(':').is_some_and(|(start, _)| keys.contains(&start)) {
        return "put a space after the colon".into();
    }
    if key.starts_with(|c: char| c.is_ascii_digit()) && units::parse(key).is_ok() {
        return "write decimals with a point, not a comma".into();
    }
    match SYNONYMS.iter().find(|(theirs, ours)| *theirs == key && keys.contains(ours)) {
        Some((_, ours)) => format!("did you mean `{ours}`?"),
        None => suggest::among(key, keys),
    }
}

impl<'v> Field<'v> {
    pub(super) fn at(self) -> Position {
        self.value.at()
    }

    pub(super) fn text(self) -> Result<&'v str, Fault> {
        self.value.as_text().ok_or_else(|| self.mismatch("text"))
    }

    pub(super) fn name(self) -> Result<&'v str, Fault> {
        let name = self.value.as_text().ok_or_else(|| self.mismatch("a name"))?;
        if name.is_empty() || name.len() > limits::NAME {
            return Err(self.at().fault(ModelError::BadName));
        }
        Ok(name)
    }

    pub(super) fn list(self) -> Result<&'v [Value<'v>], Fault> {
        self.value.as_list().ok_or_else(|| self.mismatch("a list, each item after a `-`"))
    }

    /// The same, for a key under which all items may have been commented out.
    pub(super) fn list_or_nothing(self) -> Result<&'v [Value<'v>], Fault> {
        if self.value.is_null() { Ok(&[]) } else { self.list() }
    }

    /// The items of a list, or else the one value.
    pub(super) fn items(self) -> impl Iterator<Item = Self> {
        let items = self.value.as_list().unwrap_or(std::slice::from_ref(self.value));
        items.iter().map(move |value| Self { value, ..self })
    }

    pub(super) fn duration(self) -> Result<Duration, Fault> {
        let text = self.value.as_text().ok_or_else(|| self.mismatch("a duration, like `10ms`"))?;
        let time =
            units::parse(text).map_err(|error| self.at().fault(format!("{} {error}", self.key)))?;
        if time > limits::DURATION {
            return Err(self.mismatch(&format!("at most {}", units::exact(limits::DURATION))));
        }
        Ok(time)
    }

    pub(super) fn integer(self, range: RangeInclusive<usize>) -> Result<usize, Fault> {
        let number = self.value.as_text().and_then(whole_number);
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            self.mismatch(&format!("a whole number from {} to {}", range.start(), range.end()))
        })
    }

    /// A position in the list of cores. Flags and a service can replace that list, so its length
    /// is not known here.
    pub(super) fn core(self) -> Result<usize, Fault> {
        let last = limits::CORES - 1;
        let wanted = || self.mismatch(&format!("one position in `cores`, from 0 to {last}"));
        self.integer(0..=last).map_err(|_| wanted())
    }

    pub(super) fn boolean(self) -> Result<bool, Fault> {
        let value = self.value.as_text().and_then(|text| text.to_ascii_lowercase().parse().ok());
        value.ok_or_else(|| self.mismatch("`true` or `false`"))
    }

    /// The one of `all` that this field names, in any case.
    pub(super) fn choice<T: Copy>(
        self,
        all: &[T],
        name: fn(T) -> &'static str,
    ) -> Result<T, Fault> {
        let text = self.text()?;
        all.iter().copied().find(|&one| name(one).eq_ignore_ascii_case(text)).ok_or_else(|| {
            let names: Vec<_> = all.iter().copied().map(name).collect();
            let hint = suggest::among(text, &names);
            self.at().fault(format!("unknown {} {}; {hint}", self.key, quoted(text)))
        })
    }

    pub(super) fn mismatch(self, wanted: &str) -> Fault {
        self.value.mismatch(&format!("`{}`", self.key), wanted)
    }
}

/// Reads `2`, and `2.0` as programs write it. YAML's versions disagree on whether `010` is 8 or 10.
pub(super) fn whole_number(text: &str) -> Option<usize> {
    let digits = text.strip_suffix(".0").unwrap_or(text);
    digits.parse().ok().filter(|&number| number < 8 || !digits.starts_with('0'))
}

/// Says which task or node a fault is in, if `item` has a name.
pub(super) fn within(fault: Fault, kind: &str, item: &Value) -> Fault {
    match item.get("name").and_then(Value::as_text) {
        Some(name) => fault.within(format!("{kind} {}", quoted(name))),
        None => fault,
    }
}
