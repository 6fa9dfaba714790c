//! For the falsifier: the test and the bounds on placements that it has drawn itself, with a
//! condition left out or not. They give no verdict, so nothing can be admitted with them.

use std::time::Duration;

use super::{Condition, Lanes, Placed};
use crate::analysis::Admission;
use crate::model::{Placement, Task};

impl Admission {
    /// Cuts each search for placements or bounds short. The test stays the same.
    #[doc(hidden)]
    #[must_use]
    pub fn searching_at_most(self, steps: u64) -> Self {
        Self { most_search_steps: steps, ..self }
    }

    /// Whether the tasks pass the test for lanes where they are.
    #[doc(hidden)]
    pub fn passes_placed(&self, tasks: &[(Task, Placement)], without: Option<Condition>) -> bool {
        Lanes { without, ..Lanes::new(self) }.test(&borrowed(tasks)).is_ok()
    }

    /// Their response bounds, if they do.
    #[doc(hidden)]
    pub fn bounds_placed(
        &self,
        tasks: &[(Task, Placement)],
        without: Option<Condition>,
    ) -> Option<Vec<Duration>> {
        let (lanes, placed) = (Lanes { without, ..Lanes::new(self) }, borrowed(tasks));
        lanes.test(&placed).ok().map(|()| lanes.bounds(&placed))
    }
}

fn borrowed(tasks: &[(Task, Placement)]) -> Vec<Placed<'_>> {
    tasks.iter().map(|(task, placement)| (task, placement)).collect()
}
