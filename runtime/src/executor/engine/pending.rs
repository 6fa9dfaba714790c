//! Counting the *foreground* dag-jobs: those in progress that have not been demoted.
//!
//! Only they can delay a dag-job that is within its budget. So at a *quiet instant*, when there is
//! none, the schedule owes nothing to its past.

#[derive(Debug, Default)]
pub(super) struct Pending {
    foreground: usize,
    /// Those of them that can use more than one core.
    parallel: usize,
    quiet_instants: u64,
}

impl Pending {
    pub(super) fn enter(&mut self, is_parallel: bool) {
        self.foreground += 1;
        self.parallel += usize::from(is_parallel);
    }

    pub(super) fn leave(&mut self, is_parallel: bool) {
        self.foreground -= 1;
        self.parallel -= usize::from(is_parallel);
        self.quiet_instants += u64::from(self.foreground == 0);
    }

    pub(super) fn may_fork(&self) -> bool {
        self.parallel > 0
    }

    /// How many there have been.
    pub(super) fn quiet_instants(&self) -> u64 {
        self.quiet_instants
    }

    /// What that count will be at the next one, which may be now.
    pub(super) fn next_quiet_instant(&self) -> u64 {
        self.quiet_instants + u64::from(self.foreground > 0)
    }
}
