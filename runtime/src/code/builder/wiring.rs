//! Adding a subtask's closure to its task, after all that it reads.

use std::collections::HashSet;

use super::{Draft, TaskBuilder};
use crate::code::body::Closure;
use crate::code::data::{Origin, Owner};
use crate::code::subtask::Outline;
use crate::model::{Node, NodeId, limits};

impl TaskBuilder {
    /// The number of parts to make.
    pub(in crate::code) fn check_parts(&mut self, name: &str, count: usize) -> usize {
        if (1..=limits::SUBTASKS).contains(&count) {
            return count;
        }
        self.note(format!("`{name}` is split {count} ways; choose 1 to {}", limits::SUBTASKS));
        0
    }

    /// Makes sure that `closure` runs after all of `origins`, or else that the build fails.
    pub(in crate::code) fn attach(
        &mut self,
        Outline { name, wcet, core, same_thread }: Outline,
        origins: Vec<Origin>,
        closure: Closure,
    ) -> (Owner, NodeId) {
        if origins.iter().any(|&(owner, _)| owner != self.owner) {
            self.note(format!(
                "`{name}` reads from another task; join tasks with a latest-value link"
            ));
        }
        let own = origins.into_iter().filter(|&(owner, _)| owner == self.owner);
        let predecessors: Vec<NodeId> = own.filter_map(|(_, node)| node).collect();
        let id = match self.bindable.get(&name).filter(|_| wcet.is_none()) {
            Some(&id) => {
                if let Some(stray) = self.first_not_before(id, &predecessors) {
                    let stray = self.drafts[stray.index()].node.name();
                    self.note(format!(
                        "`{name}` reads `{stray}` but does not come after it; add it to `after`"
                    ));
                }
                if self.drafts[id.index()].closure.replace(closure).is_some() {
                    self.note(format!("`{name}` is bound twice"));
                }
                id
            }
            None => {
                if wcet.is_none() {
                    self.note(format!("it has no subtask `{name}` to bind"));
                }
                self.drafts.push(Draft {
                    node: Node::new(name, wcet.unwrap_or_default()),
                    predecessors,
                    closure: Some(closure),
                });
                NodeId::new(self.drafts.len() - 1)
            }
        };
        let node = &mut self.drafts[id.index()].node;
        if same_thread || core.is_some() {
            let asked = node.clone().with_same_thread(same_thread || node.same_thread());
            *node = core.into_iter().fold(asked, Node::with_core);
        }
        (self.owner, id)
    }

    /// The first of `nodes` from which no path leads to `id`.
    fn first_not_before(&self, id: NodeId, nodes: &[NodeId]) -> Option<NodeId> {
        let mut missing: HashSet<NodeId> = nodes.iter().copied().collect();
        let (mut seen, mut frontier) = (HashSet::new(), vec![id]);
        while !missing.is_empty()
            && let Some(next) = frontier.pop()
        {
            for &before in
                self.drafts[next.index()].predecessors.iter().filter(|&&before| seen.insert(before))
            {
                missing.remove(&before);
                frontier.push(before);
            }
        }
        nodes.iter().copied().find(|node| missing.contains(node))
    }
}
