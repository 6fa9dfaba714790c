//! A placement as tables: each lane's subtasks in order, and the gates between lanes.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::model::{CoreId, Nanos, NodeId, Placement, Task};

/// A lane, and a position in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) lane: u32,
    pub(super) position: u32,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) node: NodeId,
    pub(super) close: Nanos,
    /// In `Course::places`: the subtasks on other cores that it waits for, one a lane at most, and
    /// those that wait for it.
    pub(super) gate: Range<u32>,
    pub(super) opens: Range<u32>,
}

#[derive(Debug)]
#[repr(align(64))]
pub(super) struct Count(pub(super) AtomicU64);

/// One lane as all of them see it.
#[derive(Debug)]
pub(super) struct Course {
    pub(super) core: CoreId,
    pub(super) entries: Box<[Entry]>,
    pub(super) places: Box<[Place]>,
    pub(super) ended: Count,
}

impl Course {
    pub(super) fn places(&self, range: &Range<u32>) -> &[Place] {
        &self.places[range.start as usize..range.end as usize]
    }

    /// How many subtasks of dag-job number `serial` it is known to have ended.
    pub(super) fn reached(&self, serial: u64) -> Option<u64> {
        self.ended.0.load(SeqCst).checked_sub((serial - 1) * self.entries.len() as u64)
    }
}

pub(super) fn courses(task: &Task, placement: &Placement) -> Box<[Course]> {
    let (dag, cores) = (task.dag(), placement.cores());
    let subtasks = |core| {
        placement.lane(core).flat_map(|step| step.nodes.iter().map(|&node| (node, step.close)))
    };
    let mut places = vec![None; dag.nodes().len()];
    for (lane, &core) in (0..).zip(&cores) {
        for (position, (node, _)) in (0..).zip(subtasks(core)) {
            places[node.index()] = Some(Place { lane, position });
        }
    }
    let place = |node: NodeId| places[node.index()].expect("a placement has each subtask");

    // Each pair is a subtask, and the last on some other lane that it waits for.
    let mut gates: Vec<(Place, Place)> = Vec::new();
    for node in dag.ids() {
        let earlier = dag.predecessors(node).iter().map(|&earlier| (place(node), place(earlier)));
        gates.extend(earlier.filter(|(later, earlier)| later.lane != earlier.lane));
    }
    gates.sort_unstable_by_key(|&(later, earlier)| (later, earlier.lane, !earlier.position));
    // What its lane has waited for before needs no gate.
    let mut awaited = HashMap::new();
    gates.retain(|(later, earlier)| {
        let known = awaited.entry((later.lane, earlier.lane)).or_insert(None);
        let is_new = *known < Some(earlier.position);
        *known = Some(earlier.position).max(*known);
        is_new
    });
    let mut opens: Vec<(Place, Place)> = gates.iter().map(|&(a, b)| (b, a)).collect();
    opens.sort_unstable();

    let course = |&core| {
        let mut listed = Vec::new();
        let mut list = |pairs: &[(Place, Place)], own: Place| {
            let (first, from) = (listed.len() as u32, pairs.partition_point(|pair| pair.0 < own));
            listed.extend(pairs[from..].iter().take_while(|pair| pair.0 == own).map(|pair| pair.1));
            first..listed.len() as u32
        };
        let entry = |(node, close)| {
            let (gate, opens) = (list(&gates, place(node)), list(&opens, place(node)));
            Entry { node, close, gate, opens }
        };
        let entries = subtasks(core).map(entry).collect();
        Course { core, entries, places: listed.into(), ended: Count(AtomicU64::new(0)) }
    };
    cores.iter().map(course).collect()
}
