//! The precedence graph. Building it takes linear time and no recursion.

use std::collections::HashSet;
use std::time::Duration;

use super::error::{check_count, check_time};
use super::{ModelError, Node, NodeId, limits};

/// Subtasks and the edges between them, with any number of sources and sinks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dag {
    nodes: Vec<Node>,
    successors: Adjacency,
    predecessors: Adjacency,
    topological: Vec<NodeId>,
    critical_path: Vec<NodeId>,
    critical_path_length: Duration,
    volume: Duration,
    width_bound: usize,
}

/// Collects the subtasks and edges of a [`Dag`].
#[derive(Clone, Debug, Default)]
pub struct DagBuilder {
    nodes: Vec<Node>,
    edges: Vec<(NodeId, NodeId)>,
}

impl Dag {
    /// An empty builder.
    pub fn builder() -> DagBuilder {
        DagBuilder::default()
    }

    /// The subtasks in order of declaration.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The subtasks' ids in order of declaration.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = NodeId> + DoubleEndedIterator + use<> {
        (0..self.nodes.len()).map(NodeId::new)
    }

    /// One subtask.
    ///
    /// # Panics
    ///
    /// If `id` is beyond this DAG.
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }

    /// The subtasks that wait for `id`.
    ///
    /// # Panics
    ///
    /// If `id` is beyond this DAG.
    #[inline]
    pub fn successors(&self, id: NodeId) -> &[NodeId] {
        self.successors.of(id)
    }

    /// The subtasks that `id` waits for, in the order in which their edges were added.
    ///
    /// # Panics
    ///
    /// If `id` is beyond this DAG.
    #[inline]
    pub fn predecessors(&self, id: NodeId) -> &[NodeId] {
        self.predecessors.of(id)
    }

    /// Every subtask, each after its predecessors.
    pub fn topological_order(&self) -> &[NodeId] {
        &self.topological
    }

    /// The sum of all WCETs.
    pub fn volume(&self) -> Duration {
        self.volume
    }

    /// The longest chain of WCETs, from a source to a sink. Ties go to the earlier declaration.
    pub fn critical_path(&self) -> &[NodeId] {
        &self.critical_path
    }

    /// The sum of the WCETs on the critical path.
    pub fn critical_path_length(&self) -> Duration {
        self.critical_path_length
    }

    /// The same graph with each subtask replaced by what `change` makes of it.
    ///
    /// # Errors
    ///
    /// As [`DagBuilder::build`], if the new subtasks have a bad or repeated name or a bad time.
    pub fn map_nodes(
        &self,
        mut change: impl FnMut(NodeId, &Node) -> Node,
    ) -> Result<Self, ModelError> {
        let nodes = self.ids().map(|id| change(id, self.node(id))).collect();
        let into = |to| self.predecessors(to).iter().map(move |&from| (from, to));
        DagBuilder { nodes, edges: self.ids().flat_map(into).collect() }.build()
    }

    /// No more subtasks than this are ever ready at once. It is 1 for a chain.
    pub(crate) fn width_bound(&self) -> usize {
        self.width_bound
    }
}

impl DagBuilder {
    /// Adds a subtask.
    pub fn node(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        NodeId::new(self.nodes.len() - 1)
    }

    /// Makes `to` wait for `from`. Repeating an edge changes nothing.
    pub fn edge(&mut self, from: NodeId, to: NodeId) -> &mut Self {
        self.edges.push((from, to));
        self
    }

    /// Validates the graph and finds its critical path.
    ///
    /// # Errors
    ///
    /// - [`ModelError::Empty`] if there is no subtask.
    /// - [`ModelError::Cycle`] if the edges form one.
    /// - [`ModelError::ForeignNode`] if an edge names an id beyond this builder's subtasks.
    /// - [`ModelError::BadName`] or [`ModelError::DuplicateName`] for a subtask's name.
    /// - [`ModelError::WorkRange`] if a subtask's work has its min above its max.
    /// - [`ModelError::TooLong`] or [`ModelError::TooMany`] beyond the [`limits`].
    pub fn build(self) -> Result<Dag, ModelError> {
        self.validate()?;
        let Self { nodes, edges } = self;
        let volume = nodes.iter().map(Node::wcet).sum();
        check_time(volume, limits::VOLUME, || "the sum of the WCETs".into())?;

        let predecessors = Adjacency::new(nodes.len(), edges.iter().map(|&(from, to)| (to, from)));
        // By declaration, so that equal graphs compare equal however their edges were interleaved.
        let into = |to| predecessors.of(to).iter().map(move |&from| (from, to));
        let successors =
            Adjacency::new(nodes.len(), (0..nodes.len()).map(NodeId::new).flat_map(into));
        let topological = sort(&nodes, &successors, &predecessors)?;
        let critical_path = longest_chain(&nodes, &topological, &successors, &predecessors);
        Ok(Dag {
            critical_path_length: critical_path.iter().map(|id| nodes[id.index()].wcet()).sum(),
            width_bound: count_covering_paths(&topological, &predecessors),
            nodes,
            successors,
            predecessors,
            topological,
            critical_path,
            volume,
        })
    }

    fn validate(&self) -> Result<(), ModelError> {
        if self.nodes.is_empty() {
            return Err(ModelError::Empty);
        }
        check_count(self.nodes.len(), limits::SUBTASKS, "subtasks")?;
        check_count(self.edges.len(), limits::EDGES, "edges")?;
        let mut names = HashSet::with_capacity(self.nodes.len());
        for node in &self.nodes {
            node.validate()?;
            if !names.insert(node.name()) {
                return Err(ModelError::DuplicateName(node.name().into()));
            }
        }
        if self.edges.iter().any(|&(from, to)| from.max(to).index() >= self.nodes.len()) {
            return Err(ModelError::ForeignNode);
        }
        Ok(())
    }
}

/// Each subtask's neighbours in one direction, packed into one array.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Adjacency {
    starts: Vec<u32>,
    neighbours: Vec<NodeId>,
}

impl Adjacency {
    fn new(count: usize, edges: impl Iterator<Item = (NodeId, NodeId)>) -> Self {
        let mut lists = vec![Vec::new(); count];
        edges.for_each(|(from, to)| lists[from.index()].push(to));
        let mut packed = Self { starts: vec![0], neighbours: Vec::new() };
        let mut last_listed_by = vec![usize::MAX; count];
        for (owner, list) in lists.into_iter().enumerate() {
            let is_new =
                |to: &NodeId| std::mem::replace(&mut last_listed_by[to.index()], owner) != owner;
            packed.neighbours.extend(list.into_iter().filter(is_new));
            packed.starts.push(packed.neighbours.len() as u32);
        }
        packed
    }

    #[inline]
    fn of(&self, id: NodeId) -> &[NodeId] {
        &self.neighbours[self.starts[id.index()] as usize..self.starts[id.index() + 1] as usize]
    }
}

/// Kahn's algorithm.
fn sort(
    nodes: &[Node],
    successors: &Adjacency,
    predecessors: &Adjacency,
) -> Result<Vec<NodeId>, ModelError> {
    let ids = (0..nodes.len()).map(NodeId::new);
    let mut unmet: Vec<usize> = ids.clone().map(|id| predecessors.of(id).len()).collect();
    let mut order: Vec<NodeId> = ids.clone().filter(|id| unmet[id.index()] == 0).collect();
    let mut next = 0;
    while let Some(&id) = order.get(next) {
        next += 1;
        for &successor in successors.of(id) {
            unmet[successor.index()] -= 1;
            if unmet[successor.index()] == 0 {
                order.push(successor);
            }
        }
    }
    if order.len() == nodes.len() {
        return Ok(order);
    }

    // Every unsorted subtask has an unsorted predecessor, so walking backwards closes a cycle.
    let unsorted = |id: &NodeId| unmet[id.index()] > 0;
    let mut walk = Vec::new();
    let mut seen_at = vec![None; nodes.len()];
    let mut at = ids.into_iter().find(unsorted);
    while let Some(id) = at {
        walk.push(nodes[id.index()].name().to_owned());
        if let Some(first) = seen_at[id.index()].replace(walk.len() - 1) {
            walk.drain(..first);
            break;
        }
        at = predecessors.of(id).iter().copied().find(unsorted);
    }
    walk.reverse();
    Err(ModelError::Cycle(walk))
}

fn longest_chain(
    nodes: &[Node],
    order: &[NodeId],
    successors: &Adjacency,
    predecessors: &Adjacency,
) -> Vec<NodeId> {
    let mut finish = vec![Duration::ZERO; nodes.len()];
    for &id in order {
        let start = predecessors.of(id).iter().map(|p| finish[p.index()]).max();
        finish[id.index()] = start.unwrap_or_default() + nodes[id.index()].wcet();
    }
    let latest = |id: &NodeId| (finish[id.index()], std::cmp::Reverse(*id));
    let sink = order.iter().copied().filter(|&id| successors.of(id).is_empty()).max_by_key(latest);
    let back = |&id: &NodeId| predecessors.of(id).iter().copied().max_by_key(latest);
    let mut chain: Vec<NodeId> = std::iter::successors(sink, back).collect();
    chain.reverse();
    chain
}

/// Covers the graph greedily with disjoint paths. Each path has at most one ready subtask.
fn count_covering_paths(order: &[NodeId], predecessors: &Adjacency) -> usize {
    let mut extended = vec![false; order.len()];
    let mut paths = 0;
    for &id in order {
        match predecessors.of(id).iter().find(|p| !extended[p.index()]) {
            Some(end) => extended[end.index()] = true,
            None => paths += 1,
        }
    }
    paths
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::ms;

    fn dag(wcets: &[u64], edges: &[(usize, usize)]) -> Result<Dag, ModelError> {
        let mut builder = Dag::builder();
        for (index, &wcet) in wcets.iter().enumerate() {
            builder.node(Node::new(format!("n{index}"), ms(wcet)));
        }
        for &(from, to) in edges {
            builder.edge(NodeId::new(from), NodeId::new(to));
        }
        builder.build()
    }

    #[test]
    fn the_papers_example_has_its_volume_and_critical_path() {
        let dag = dag(&[10, 15, 5, 10], &[(0, 1), (0, 2), (1, 3), (2, 3), (2, 3)]).unwrap();
        assert_eq!((dag.volume(), dag.critical_path_length()), (ms(40), ms(35)));
        assert_eq!(dag.critical_path(), [0, 1, 3].map(NodeId::new));
        assert_eq!(dag.predecessors(NodeId::new(3)).len(), 2);
        assert_eq!(dag.width_bound(), 2);
    }

    #[test]
    fn a_cycle_is_printed_without_the_subtasks_that_only_hang_on_it() {
        let error = dag(&[1; 5], &[(3, 0), (1, 2), (2, 3), (3, 1), (4, 1)]).unwrap_err();
        assert!(
            error.to_string().starts_with("`n3` -> `n1` -> `n2` -> `n3` is a cycle"),
            "{error}"
        );
        assert_eq!(dag(&[1], &[(0, 0)]), Err(ModelError::Cycle(vec!["n0".into(); 2])));
    }

    #[test]
    fn a_very_long_chain_needs_no_stack() {
        let edges: Vec<_> = (1..200_000).map(|i| (i - 1, i)).collect();
        let dag = dag(&vec![1; 200_000], &edges).unwrap();
        assert_eq!((dag.critical_path().len(), dag.width_bound()), (200_000, 1));
    }

    #[test]
    fn a_chain_with_shortcuts_has_width_one() {
        let dag = dag(&[1; 4], &[(0, 1), (0, 2), (1, 2), (2, 3), (0, 3), (1, 3)]).unwrap();
        assert_eq!(dag.width_bound(), 1);
    }

    #[test]
    fn invalid_graphs_are_refused() {
        assert_eq!(dag(&[], &[]), Err(ModelError::Empty));
        assert_eq!(dag(&[1], &[(0, 1)]), Err(ModelError::ForeignNode));
        assert!(matches!(dag(&[u64::MAX], &[]), Err(ModelError::TooLong { .. })));
        let twins = dag(&[1, 1], &[]).unwrap().map_nodes(|_, _| Node::new("x", ms(1)));
        assert_eq!(twins, Err(ModelError::DuplicateName("x".into())));
    }
}
