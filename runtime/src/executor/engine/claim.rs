//! Whether the host has left the guarantee standing, and what took it away.

use crate::model::Nanos;
use crate::trace_event::HostChange;

/// One way in which the guarantee was lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Loss {
    pub(crate) change: HostChange,
    /// How often.
    pub(crate) count: u64,
    /// It has not been undone.
    pub(crate) lasts: bool,
    /// The error number of the last attempt to undo it, and the thread's CPU if it has just one.
    pub(crate) refusal: Option<(i32, Option<usize>)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    losses: [Loss; 3],
    /// Work that a loss held up can delay others until this many quiet instants have passed. `None`
    /// while some task has not caught up with it.
    regained_at: Option<u64>,
    /// Under lanes: dag-jobs that span the awaited quiet instant can be delayed for this long after it.
    straddling: Nanos,
    /// When the tasks caught up, or a dag-job at full rank was last seen late if that is later.
    punctual_since: Nanos,
    /// How often a change has been seen, lasting ones again and again.
    sightings: u64,
}

impl Claim {
    pub(super) fn new() -> Self {
        let changes = [HostChange::Priority, HostChange::Cpu, HostChange::Fork];
        let losses = changes.map(|change| Loss { change, count: 0, lasts: false, refusal: None });
        Self {
            losses,
            regained_at: Some(0),
            straddling: Nanos::ZERO,
            punctual_since: Nanos::ZERO,
            sightings: 0,
        }
    }

    /// Returns whether this is news.
    pub(super) fn lose(
        &mut self,
        change: HostChange,
        refusal: Option<(i32, Option<usize>)>,
    ) -> bool {
        self.sightings += 1;
        let loss = self.losses.iter_mut().find(|loss| loss.change == change);
        let loss = loss.expect("every change is listed");
        let is_news = !std::mem::replace(&mut loss.lasts, true);
        loss.count += u64::from(is_news);
        loss.refusal = refusal.or(loss.refusal);
        is_news
    }

    /// Whether an inspection that began after `sightings`, and has found nothing wrong, ends a loss.
    /// It does not if a change was seen meanwhile.
    pub(super) fn may_restore(&self, sightings: u64) -> bool {
        self.is_lost() && sightings == self.sightings
    }

    pub(super) fn restore(&mut self) {
        self.regained_at = None;
        self.losses.iter_mut().for_each(|loss| (loss.lasts, loss.refusal) = (false, None));
    }

    pub(super) fn is_catching_up(&self) -> bool {
        self.regained_at.is_none() && !self.is_lost()
    }

    pub(super) fn caught_up(&mut self, next_quiet_instant: u64, straddling: Nanos, now: Nanos) {
        (self.regained_at, self.punctual_since) = (Some(next_quiet_instant), now);
        self.straddling = straddling;
    }

    /// Under lanes, where a quiet instant's number is a time.
    pub(super) fn note_quiet(&mut self, quiet_instants: u64, now: Nanos) {
        if self.straddling > Nanos::ZERO && self.holds(quiet_instants) {
            self.regained_at = Some((now + std::mem::take(&mut self.straddling)).0);
        }
    }

    pub(super) fn note_late(&mut self, at: Nanos) {
        self.punctual_since = self.punctual_since.max(at);
    }

    /// If only a quiet instant is missing: since when no dag-job at full rank has been late.
    pub(crate) fn punctual_since(&self, quiet_instants: u64) -> Option<Nanos> {
        let is_waiting = self.regained_at.is_some_and(|needed| quiet_instants < needed);
        (is_waiting && !self.is_lost()).then_some(self.punctual_since)
    }

    pub(super) fn regain(&mut self) {
        (self.regained_at, self.straddling) = (Some(0), Nanos::ZERO);
    }

    pub(crate) fn sightings(&self) -> u64 {
        self.sightings
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.losses.iter().any(|loss| loss.lasts)
    }

    pub(crate) fn holds(&self, quiet_instants: u64) -> bool {
        !self.is_lost() && self.regained_at.is_some_and(|needed| quiet_instants >= needed)
    }

    /// Each kind, whether it has happened or not.
    pub(super) fn all_losses(&self) -> [Loss; 3] {
        self.losses
    }

    pub(crate) fn losses(&self) -> impl Iterator<Item = &Loss> {
        self.losses.iter().filter(|loss| loss.count > 0)
    }
}
