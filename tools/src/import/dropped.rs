//! The parts of a foreign file that our model has no place for.

use std::collections::{BTreeMap, BTreeSet};

use super::syntax::{Fault, Value, did_you_mean, quoted};

pub const PINNING: &str = "core pinning";
pub const COMMUNICATION: &str = "communication cost";
pub const BRANCHING: &str = "conditional branching, so every branch runs";
const OTHER: &str = "other keys";

/// What the keys mean that change how the other tool would schedule the graph.
const MEANINGS: [(&str, &[&str]); 9] = [
    (PINNING, &["p", "tasks_affinity"]),
    (COMMUNICATION, &["communication_time", "size"]),
    (BRANCHING, &["node_type", "branch_id", "branch_unit_id", "firing_prob"]),
    ("kinds of processor", &["s", "tasks_type", "tasks_omp_target", "fred_id"]),
    ("the platform", &["n_cpus", "cpus_freq"]),
    ("the network, so costs count at speed 1", &["network"]),
    ("the subtasks' own deadlines", &["tasks_rel_deadline"]),
    ("budgets and priorities", &["tasks_runtime", "tasks_prio"]),
    ("work below the WCET", &["tasks_expected_wcet_ratio", "expected_wcet_ratio", "bcet", "acet"]),
];

/// What was dropped, each kind with the keys that held it.
#[derive(Clone, Debug, Default)]
pub struct Dropped(BTreeMap<&'static str, BTreeSet<String>>);

impl Dropped {
    /// Records a `kind` of thing, found under `key`. Says whether that is new.
    pub fn add(&mut self, kind: &'static str, key: &str) -> bool {
        let keys = self.0.entry(kind).or_default();
        !keys.contains(key) && keys.insert(key.to_owned())
    }

    /// Records a key that no reader took. Says whether it is a new one of unknown meaning.
    pub fn key(&mut self, key: &str) -> bool {
        let same = |known: &&str| known.eq_ignore_ascii_case(key);
        let meaning = MEANINGS.iter().find(|(_, keys)| keys.iter().any(same));
        self.add(meaning.map_or(OTHER, |&(kind, _)| kind), key) && meaning.is_none()
    }

    /// The values of `keys` in the mapping `value`, which messages call `what`; its other keys are
    /// dropped. Case does not matter, and a key without a value counts as absent.
    pub fn pick<'v, const N: usize>(
        &mut self,
        value: &'v Value<'v>,
        what: &str,
        keys: [&str; N],
    ) -> Result<[Option<&'v Value<'v>>; N], Fault> {
        if !value.is_mapping() {
            return Err(value.mismatch(what, "a mapping"));
        }
        let mut picked = [None; N];
        let mut first_seen = Vec::new();
        for (key, at, value) in value.entries() {
            match keys.iter().position(|wanted| wanted.eq_ignore_ascii_case(key)) {
                Some(index) if picked[index].replace(value).is_some() => {
                    return Err(at.fault(format!("`{}` is given twice", keys[index])));
                }
                None if self.key(key) => first_seen.push((key, at)),
                _ => {}
            }
        }
        // Dropping a misspelt `edges` or `deadline` would change the timing.
        let absent = keys.into_iter().zip(picked).filter(|(_, value)| value.is_none());
        for (key, at) in first_seen {
            if let Some(hint) = did_you_mean(key, absent.clone().map(|(key, _)| key)) {
                return Err(at.fault(format!("unknown key {}; {hint}", quoted(key))));
            }
        }
        Ok(picked.map(|value| value.filter(|value| !value.is_null())))
    }

    /// One line for each kind.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let (other, known): (Vec<_>, Vec<_>) = self.0.iter().partition(|(kind, _)| **kind == OTHER);
        known.into_iter().chain(other).map(|(kind, keys)| {
            format!("dropped {kind}: {}", listed(keys.iter().map(|key| quoted(key)), 12))
        })
    }
}

/// The first `most` of `items`, and how many more there are.
pub fn listed(mut items: impl ExactSizeIterator<Item = String>, most: usize) -> String {
    let shown: Vec<String> = items.by_ref().take(most).collect();
    match items.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
