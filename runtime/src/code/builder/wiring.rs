//! Adding a subtask's closure to its task, after all that it reads.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Draft, TaskBuilder};
use crate::code::body::Closure;
use crate::code::channels::Attached;
use crate::code::data::{Origin, Owner};
use crate::code::subtask::{Extend, Outline};
use crate::model::{Node, NodeId, limits};

impl TaskBuilder {
    pub(in crate::code) fn new_family(&mut self) -> usize {
        self.families += 1;
        self.families
    }

    /// The number of parts to make.
    pub(in crate::code) fn check_parts(&mut self, name: &str, count: usize) -> usize {
        if (1..=limits::SUBTASKS).contains(&count) {
            return count;
        }
        self.note(format!("`{name}` is split {count} ways; choose 1 to {}", limits::SUBTASKS));
        0
    }

    /// Makes sure that `closure` runs after its inputs and all of `after`, or else that the build fails.
    pub(in crate::code) fn attach(
        &mut self,
        Outline { name, wcet, core, same_thread, family, inputs, reads, writes }: Outline,
        after: Vec<Origin>,
        closure: Closure,
        extend: Option<Extend>,
    ) -> (Owner, NodeId) {
        let origins = [after, inputs.clone()].concat();
        if origins.iter().any(|&(owner, _)| owner != self.owner) {
            self.note(format!(
                "`{name}` reads from another task; join tasks with a channel or a latest-value link"
            ));
        }
        let own = origins.into_iter().filter(|&(owner, _)| owner == self.owner);
        let predecessors: Vec<NodeId> = own.filter_map(|(_, node)| node).collect();
        let id = match self.bindable.get(&name) {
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
                let draft = Draft::new(Node::new(name, wcet.unwrap_or_default()), predecessors);
                self.drafts.push(Draft { closure: Some(closure), ..draft });
                NodeId::new(self.drafts.len() - 1)
            }
        };
        let node = &mut self.drafts[id.index()].node;
        if same_thread || core.is_some() {
            let asked = node.clone().with_same_thread(same_thread || node.same_thread());
            *node = core.into_iter().fold(asked, Node::with_core);
        }
        (self.drafts[id.index()].inputs, self.drafts[id.index()].extend) = (inputs, extend);
        reads.into_iter().for_each(|channel| self.add_port(id, channel, None));
        writes.into_iter().for_each(|channel| self.add_port(id, channel, Some(family)));
        (self.owner, id)
    }

    /// Has the subtask `id` read a channel, or write it as one of a family.
    fn add_port(&mut self, id: NodeId, attached: Attached, family: Option<usize>) {
        let (draft, channel) = (&mut self.drafts[id.index()], attached.channel.0.channel().clone());
        let (node, name) = (draft.node.name().to_owned(), channel.name().to_owned());
        let mut declared = draft.node.reads().iter().chain(draft.node.writes());
        let is_other_kind = declared.any(|it| it.name() == name && it.queue() != channel.queue());
        let add = if family.is_some() { Node::with_writes } else { Node::with_reads };
        draft.node = add(draft.node.clone(), channel);
        if family.is_some() {
            let is_again = draft.writes.contains(&name);
            draft.writes.push(name.clone());
            if is_again || *self.writers.entry(name.clone()).or_insert(family) != family {
                self.note(format!(
                    "`{node}` writes `{name}` a second time; only one subtask may, or the parts of one"
                ));
            }
        }
        if is_other_kind {
            self.note(format!("`{node}` has `{name}` with another `queue` than the task declares"));
        }
        self.add_channel(attached);
    }

    pub(super) fn add_channel(&mut self, attached: Attached) {
        match self.channels.iter_mut().find(|known| known.name() == attached.name()) {
            None => self.channels.push(attached),
            Some(known) if Arc::ptr_eq(&known.channel.0, &attached.channel.0) => {
                known.slicer = known.slicer.or(attached.slicer);
            }
            Some(_) => self.note(format!("it has two channels named `{}`", attached.name())),
        }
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
