//! Where a task's lanes wait for one another. The [costs](super::costs) rely on this.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{CoreId, Step, Task};

/// How one subtask stands to the other cores.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Crossing {
    /// It is not the first of its lane, and the end of the one before it makes it ready.
    pub continues: bool,
    /// The other cores on which its end can make a step ready.
    pub calls: usize,
}

/// By subtask. An edge from another core does not count if it is *implied*: the lane has waited
/// before for the same subtask, or waits by then for a later one of that core.
pub(crate) fn crossings(task: &Task, steps: &[Step]) -> Vec<Crossing> {
    let dag = task.dag();
    let mut crossings = vec![Crossing::default(); dag.nodes().len()];
    let mut places = vec![(CoreId::new(0), 0); crossings.len()];
    let (mut begun, mut awaited, mut away) = (BTreeSet::new(), BTreeMap::new(), Vec::new());
    let subtasks = steps.iter().flat_map(|step| step.nodes.iter().map(|&id| (id, step.core)));
    for (position, (id, core)) in (1..).zip(subtasks) {
        places[id.index()] = (core, position);
        away.clear();
        away.extend(dag.predecessors(id).iter().map(|it| (places[it.index()], it.index())));
        away.retain(|&((other, _), _)| other != core);
        away.sort_unstable();
        let mut continues = !begun.insert(core);
        for &((other, position), source) in away.iter().rev() {
            let known = awaited.entry((core, other)).or_insert(0_usize);
            if *known < position {
                (*known, continues) = (position, false);
                crossings[source].calls += 1;
            }
        }
        crossings[id.index()].continues = continues;
    }
    crossings
}
