//! Step budgets. They count work, not time, so a verdict is the same on every host.

/// The patience of a search for lanes that is one of many.
pub(super) const QUICK_SEARCH: u64 = 50_000;

/// What is left of a search's budget. One step is one task's demand at one window length.
#[derive(Debug)]
pub(super) struct Steps {
    granted: u64,
    left: u64,
}

impl Steps {
    /// The budget of one search over a set of `tasks` tasks.
    pub fn for_search(tasks: usize) -> Self {
        Self::new((40_000 * tasks as u64).min(6_000_000))
    }

    pub fn new(granted: u64) -> Self {
        Self { granted, left: granted }
    }

    /// Whether `steps` more are within the budget. A refusal spends what was left.
    #[must_use]
    pub fn take(&mut self, steps: u64) -> bool {
        let enough = self.covers(steps);
        self.left = self.left.saturating_sub(steps);
        enough
    }

    pub fn covers(&self, steps: u64) -> bool {
        steps <= self.left
    }

    pub fn granted(&self) -> u64 {
        self.granted
    }

    pub fn used(&self) -> u64 {
        self.granted - self.left
    }
}
