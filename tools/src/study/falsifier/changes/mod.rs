//! The attack on a set that changes while its tasks overrun.
//!
//! One climb draws a few [modes](modes) and a [story](story) of going through them. The executor's
//! own history decides when each new version may begin, and its own budgets what is demoted.

mod judge;
mod modes;
mod quiet;
mod reach;
mod story;
mod timeline;

use std::ops::ControlFlow;

use dagrt::model::Task;
use dagrt::units::exact;

use super::machine::Machine;
use super::{Attack, Climber, Counterexample};
use judge::Finding;
use modes::Modes;
use story::Story;
use timeline::Timeline;

/// One change in this many is to the modes.
const RESHAPE_EVERY: u32 = 8;
/// One climb in this many has a faulty task.
const FAULT_EVERY: u32 = 3;

impl Climber<'_> {
    pub(super) fn climb_changes(
        &mut self,
        attack: Attack,
        schedules: u64,
    ) -> ControlFlow<Box<Counterexample>> {
        // The machine that pays overheads contains no overrun.
        let mut modes = loop {
            if let Some(modes) = Modes::random(&mut self.rng, self.criterion)
                && (modes.is_ideal() || attack != Attack::NoContainment)
            {
                break modes;
            }
        };
        self.count_sets(&modes.all);
        let has_fault = match attack {
            Attack::NoContainment => true,
            Attack::FreeAtOnce => false,
            _ => self.rng.u32(..FAULT_EVERY) == 0 && modes.is_ideal(),
        };
        let mut story =
            Story::random(&mut self.rng, modes.all[0].len(), modes.all.len(), has_fault);
        let mut best = 0.0;
        for _ in 0..schedules {
            let (mut reshaped, mut changed) = (None, story.clone());
            if self.rng.u32(..RESHAPE_EVERY) == 0 {
                reshaped = modes.changed(&mut self.rng, self.criterion);
            }
            match &reshaped {
                Some(modes) => self.count_sets(&modes.all[modes.all.len() - 1..]),
                None => changed.change(&mut self.rng),
            }
            let timeline = Timeline::new(
                &changed,
                reshaped.as_ref().unwrap_or(&modes),
                attack == Attack::FreeAtOnce,
            );
            let machine = timeline.machine(attack != Attack::NoContainment);
            let finding = judge::judge(&timeline, &machine);
            let tally = &mut *self.tally;
            tally.count_schedule(&machine);
            tally.changes += timeline.changes;
            tally.faulty_schedules += u64::from(has_fault);
            tally.of_deadline = tally.of_deadline.max(finding.of_deadline);
            tally.of_bound = tally.of_bound.max(finding.of_bound);
            if finding.response > finding.allowed || finding.wrongly_demoted.is_some() {
                return ControlFlow::Break(Box::new(self.refutation(&timeline, machine, &finding)));
            }
            if finding.score >= best {
                (best, story, modes) = (finding.score, changed, reshaped.unwrap_or(modes));
            }
        }
        ControlFlow::Continue(())
    }

    fn count_sets(&mut self, modes: &[modes::Mode]) {
        modes.iter().for_each(|mode| self.tally.count_set(mode.iter().flatten()));
    }

    /// Each version is a task of the example's file.
    fn refutation(
        &self,
        timeline: &Timeline,
        machine: Machine,
        finding: &Finding,
    ) -> Counterexample {
        let name = |index: usize| format!("t{}v{index}", timeline.versions[index].place);
        let named = |(index, task): (usize, Task)| {
            let renamed = Task::new(name(index), task.dag().clone(), task.period());
            renamed.and_then(|renamed| renamed.with_deadline(task.deadline())).unwrap_or(task)
        };
        let times = timeline.promises.iter().skip(1).map(|(since, _)| exact(*since));
        let mut notes = vec![format!(
            "The set changes at {}. `tPvN` is a version of task P, and runs only where it is released.",
            Vec::from_iter(times).join(", ")
        )];
        notes.extend(timeline.story.faulty.map(|(place, _)| format!("Task {place} is faulty.")));
        let demoted = |index| format!("`{}` keeps to its budgets, and is demoted.", name(index));
        notes.extend(finding.wrongly_demoted.map(demoted));
        Counterexample {
            criterion: self.criterion,
            machine,
            tasks: timeline.tasks().into_iter().enumerate().map(named).collect(),
            script: timeline.script(),
            task: finding.version,
            subtask: finding.subtask,
            chain: None,
            response: finding.response,
            promise: finding.allowed,
            notes,
        }
    }
}
