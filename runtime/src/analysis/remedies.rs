//! What would get a rejected set admitted as it stands.

use std::fmt;
use std::time::Duration;

use super::advice::{bisect, steps_per_probe};
use super::exact::Ratio;
use super::steps::{QUICK_SEARCH, Steps};
use super::{Admission, Overheads, Test};
use crate::model::{Nanos, Policy, Task};
use crate::units;

/// The steps for the other policy and the overheads. Large sets exhaust them.
const BUDGET: u64 = 8_000_000;
/// One attempt at lanes is never cut short, and can take this many times as long as a closed form.
const ATTEMPT_AT_LANES: u64 = 64;
const PERCENT: u64 = 100;

/// An overhead's key in a file, and how to read and to replace it.
type Overhead = (&'static str, fn(&Overheads) -> Duration, fn(Overheads, Duration) -> Overheads);

/// `continuation` is last, since unless it is stated it follows `dispatch`.
const OVERHEADS: [Overhead; 6] = [
    ("dispatch", Overheads::dispatch, Overheads::with_dispatch),
    ("preemption", Overheads::preemption, Overheads::with_preemption),
    ("migration", Overheads::migration, Overheads::with_migration),
    ("release_jitter", Overheads::release_jitter, Overheads::with_release_jitter),
    ("hand_off", Overheads::hand_off, Overheads::with_hand_off),
    ("continuation", Overheads::continuation, Overheads::with_continuation),
];

/// Changes of the policy or the overheads. The set has been admitted with each.
#[derive(Clone, Debug, Default)]
pub(super) struct Remedies {
    /// Lanes, with every task placed afresh.
    pub has_lanes: bool,
    pub overheads: Vec<(&'static str, Duration)>,
    /// No one of the overheads is enough.
    pub needs_all_overheads: bool,
}

impl Remedies {
    /// `moves_nobody` tells that some of the tasks had to stay where they were.
    pub fn find(admission: &Admission, tasks: &[Task], moves_nobody: bool) -> Self {
        let mut search =
            Search { admission, tasks, each: steps_per_probe(tasks), steps: Steps::new(BUDGET) };
        let is_global = admission.policy == Policy::Global;
        let lanes = admission.clone().policy(Policy::Lanes);
        let mut remedies = Self {
            has_lanes: (is_global || moves_nobody) && search.admits(&lanes, BUDGET / 4),
            ..Self::default()
        };
        if (is_global || !remedies.has_lanes) && search.admits_with(Overheads::ZERO) {
            remedies.overheads = OVERHEADS.iter().filter_map(|it| search.alone(it)).collect();
            if remedies.overheads.is_empty() {
                remedies.overheads = search.together();
                remedies.needs_all_overheads = remedies.overheads.len() > 1;
            }
        }
        remedies
    }

    /// One line for each, and for a `test` that admits it, for a set that was rejected under `policy`.
    pub fn write(
        &self,
        policy: Policy,
        test: Option<Test>,
        f: &mut impl fmt::Write,
    ) -> fmt::Result {
        match (test, policy) {
            (None, _) => {}
            (Some(test), Policy::Global) => writeln!(
                f,
                "{test} admits this set: select it with `--test {test}`, with `admission: {test}` \
                 in the file, or with `Test::{test:?}` in code"
            )?,
            (Some(test), Policy::Lanes) => writeln!(
                f,
                "{test} admits this set under global EDF: select it with `--policy global --test \
                 {test}`, with `policy: global` and `admission: {test}` in the file, or with \
                 `Policy::Global` and `Test::{test:?}` in code"
            )?,
        }
        match (self.has_lanes, policy) {
            (false, _) => {}
            (true, Policy::Global) => writeln!(
                f,
                "lanes admit this set: select them with `--policy lanes`, with `policy: lanes` in \
                 the file, or with `Policy::Lanes` in code"
            )?,
            (true, Policy::Lanes) => writeln!(
                f,
                "lanes admit this set if all its tasks are placed afresh, but a change moves no \
                 other task: start with the whole set"
            )?,
        }
        if self.overheads.is_empty() {
            return Ok(());
        }
        let at = |&(key, time): &(&str, Duration)| format!("`{key}` at {}", units::exact(time));
        let each: Vec<String> = self.overheads.iter().map(at).collect();
        writeln!(
            f,
            "overheads decide: it is admitted with {}; `dagrt calibrate` measures this host's",
            each.join(if self.needs_all_overheads { " and " } else { ", or with " })
        )
    }
}

struct Search<'a> {
    admission: &'a Admission,
    tasks: &'a [Task],
    each: u64,
    steps: Steps,
}

impl Search<'_> {
    /// False too once the steps have run out.
    fn admits(&mut self, admission: &Admission, patience: u64) -> bool {
        let is_too_large =
            admission.policy == Policy::Lanes && !self.steps.covers(ATTEMPT_AT_LANES * self.each);
        if is_too_large || !self.steps.take(self.each) {
            return false;
        }
        let (admitted, used) = admission.probe(self.tasks, Ratio::ONE, patience);
        let _ = self.steps.take(used);
        admitted
    }

    fn admits_with(&mut self, overheads: Overheads) -> bool {
        overheads != self.admission.overheads
            && self.admits(&self.admission.clone().overheads(overheads), QUICK_SEARCH)
    }

    /// About the highest value of one overhead at which the set is admitted.
    fn alone(&mut self, &(key, get, with): &Overhead) -> Option<(&'static str, Duration)> {
        let given = self.admission.overheads;
        let mut admits = |time| self.admits_with(with(given, Duration::from_nanos(time)));
        let most = Nanos::from(get(&given)).0;
        (most > 0 && admits(0)).then_some(())?;
        let part = |percent| two_digits(most / PERCENT * percent);
        let percent = bisect(0, PERCENT, |percent| Ok(admits(part(percent)))).unwrap_or(0);
        Some((key, Duration::from_nanos(part(percent))))
    }

    /// Overheads of which none can stay as it is, all lowered by one factor.
    fn together(&mut self) -> Vec<(&'static str, Duration)> {
        let given = self.admission.overheads;
        let lowered = |&(_, get, _): &Overhead, percent| {
            Duration::from_nanos(two_digits(Nanos::from(get(&given)).0 / PERCENT * percent))
        };
        let mut admits = |chosen: &[Overhead], percent| {
            self.admits_with(chosen.iter().fold(given, |all, it| it.2(all, lowered(it, percent))))
        };
        let mut chosen = OVERHEADS.to_vec();
        for index in (0..chosen.len()).rev() {
            let left_out = chosen.remove(index);
            if !left_out.1(&given).is_zero() && !admits(&chosen, 0) {
                chosen.insert(index, left_out);
            }
        }
        let percent = bisect(0, PERCENT, |percent| Ok(admits(&chosen, percent))).unwrap_or(0);
        chosen.iter().map(|it| (it.0, lowered(it, percent))).collect()
    }
}

/// Rounds down to two significant digits.
fn two_digits(value: u64) -> u64 {
    super::advice::digits(value, 2)
}
