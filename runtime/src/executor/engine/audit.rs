//! Reading the state of all domains, one turn after another.
//!
//! The past stops mattering at a *quiet instant*. Under global EDF that is one with no dag-job pending
//! but demoted ones, and they are counted. Under lanes it is a stretch of time in which each core has
//! once had no step ready at full rank, and none of those was late. Its number is the time at which it
//! began.

use super::claim::Claim;
use super::common::Common;
use super::turn::Turn;
use super::{Engine, sys};
use crate::executor::outbox::Mark;
use crate::model::Nanos;

pub(crate) struct Audit {
    /// The number of the last quiet instant, and the lowest of one that comes after this audit.
    pub(crate) quiet_instants: u64,
    pub(crate) later_quiet_instant: u64,
    pub(crate) claim: Claim,
    pub(crate) is_closed: bool,
}

/// What one domain says, or several together.
#[derive(Clone, Copy)]
struct Survey {
    /// The last quiet instant, as far as these cores know. And the next, if the others' work matters.
    quiet_instants: u64,
    needed_quiet_instant: u64,
    /// The longest deadline of a task that is split over cores, while that matters.
    straddling: Nanos,
    late_at: Nanos,
    is_held_up: bool,
    is_closed: bool,
}

impl Survey {
    fn join(self, other: Self) -> Self {
        Self {
            quiet_instants: self.quiet_instants.min(other.quiet_instants),
            needed_quiet_instant: self.needed_quiet_instant.max(other.needed_quiet_instant),
            straddling: self.straddling.max(other.straddling),
            late_at: self.late_at.max(other.late_at),
            is_held_up: self.is_held_up || other.is_held_up,
            is_closed: self.is_closed || other.is_closed,
        }
    }
}

impl Engine {
    /// Counts overdue dag-jobs as misses, follows the recovery from a change by the host, and reads
    /// the engine's own counts.
    pub(crate) fn audit(&self) -> Audit {
        let before = self.with_common(|common| common.claim);
        let each = self.domains.iter().map(|it| self.outside_turn(it, |turn| turn.survey(&before)));
        let survey = each.reduce(Survey::join).expect("an engine has a domain");
        self.with_common(|common| self.conclude(survey, &before, common))
    }

    /// `before` is the claim as it was when the survey began.
    fn conclude(&self, survey: Survey, before: &Claim, common: &mut Common) -> Audit {
        let now = sys::now();
        let (quiet_instants, later_quiet_instant) = if self.config.has_lanes() {
            if survey.quiet_instants > survey.late_at.0 {
                common.quiet_instants = common.quiet_instants.max(survey.quiet_instants);
            }
            let quiet_instants = common.quiet_instants;
            common.claim.note_quiet(quiet_instants, now);
            (quiet_instants, now.0 + 1)
        } else {
            (survey.quiet_instants, survey.quiet_instants + 1)
        };
        // A task that a loss held up goes on missing until it has worked off its backlog, demoted.
        let is_unchanged =
            common.claim.is_catching_up() && common.claim.sightings() == before.sightings();
        if before.is_catching_up() && is_unchanged && !survey.is_held_up {
            common.claim.caught_up(survey.needed_quiet_instant, survey.straddling, now);
        }
        common.claim.note_late(survey.late_at);
        let (claim, is_closed) = (common.claim, survey.is_closed);
        Audit { quiet_instants, later_quiet_instant, claim, is_closed }
    }

    /// How far each domain's trace has come.
    pub(crate) fn trace_marks(&self) -> Vec<Mark> {
        let mark = |turn: &mut Turn| {
            // A batch would otherwise report subtasks from before the mark later.
            if !turn.state.closed {
                turn.domain.cores().for_each(|core| turn.recall(core));
            }
            let traced = turn.state.trace.as_ref().map_or(0, |trace| trace.traced());
            Mark { traced, time: turn.state.now - self.epoch }
        };
        self.domains.iter().map(|domain| self.outside_turn(domain, mark)).collect()
    }

    /// For how long the earliest release has been due, with no thread of the engine to make it.
    pub(crate) fn release_delay(&self) -> Nanos {
        let delay = |turn: &mut Turn| match turn.state.closed {
            true => Nanos::ZERO,
            false => turn.state.now - turn.state.next_release(),
        };
        self.domains.iter().map(|it| self.outside_turn(it, delay)).max().unwrap_or_default()
    }
}

impl Turn<'_> {
    fn survey(&mut self, claim: &Claim) -> Survey {
        if self.count_misses() {
            // Some thread may have to wake for a handler.
            self.cover_next_release(None);
        }
        self.tell_of_losses(claim);
        let state = &mut *self.state;
        let tasks = || state.tasks.iter().flatten();
        let is_held_up = claim.is_catching_up() && tasks().any(|task| task.is_held_up());
        let split = claim.is_catching_up().then(|| tasks().filter(|task| task.joint().is_some()));
        let deadlines = split.into_iter().flatten().map(|task| task.timing().scheduling_deadline());
        let straddling = deadlines.max().unwrap_or_default().into();

        let (is_late, quiet_instants, needed_quiet_instant) = if self.is_lane {
            let running = state.scheduler.urgency(self.domain.first_core());
            let is_quiet = state.listener.is_quiet() && !self.domain.mailbox.has_urgent_mail();
            let quiet_at = if is_quiet { state.now } else { state.quiet_at };
            (running.is_some_and(|close| close.0 < state.now.0), quiet_at.0, state.now.0 + 1)
        } else {
            let (quiet_instants, next) =
                (state.pending.quiet_instants(), state.pending.next_quiet_instant());
            let is_late = claim.punctual_since(quiet_instants).is_some()
                && tasks().any(|task| task.is_late_at_full_rank(state.now));
            // Where every subtask can have a core, no task passes a delay on to another.
            let widths = || tasks().map(|task| task.timing().dag().width_bound()).sum::<usize>();
            let is_contended = claim.is_catching_up() && widths() > self.domain.cores.len();
            (is_late, quiet_instants, if is_contended { next } else { 0 })
        };
        if is_late {
            state.late_at = state.now;
        }
        let (late_at, is_closed) = (state.late_at, state.closed);
        Survey { quiet_instants, needed_quiet_instant, straddling, late_at, is_held_up, is_closed }
    }
}
