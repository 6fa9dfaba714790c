//! One DOT graph as Graphviz would see it: defaults applied and subgraphs resolved.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use dagrt::model::limits;

use crate::import::dropped::Dropped;
use crate::import::graph::check_count;
use crate::import::syntax::{Fault, Position};

/// The attributes that bear on timing or precedence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Wcet,
    /// The one that the user has named for the WCET.
    Chosen,
    Period,
    Deadline,
    Offset,
    /// DAG-scheduling's period.
    T,
    /// DAG-scheduling's deadline.
    D,
    Label,
    Shape,
    Style,
    Dir,
}

impl Key {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "wcet" | "execution_time" => Self::Wcet,
            "period" => Self::Period,
            "deadline" | "end_to_end_deadline" | "relative_deadline" => Self::Deadline,
            "offset" => Self::Offset,
            "t" => Self::T,
            "d" => Self::D,
            "label" => Self::Label,
            "shape" => Self::Shape,
            "style" => Self::Style,
            "dir" => Self::Dir,
            _ => return None,
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Attributes(Vec<(Key, Rc<str>, Position)>);

impl Attributes {
    pub fn set(&mut self, key: Key, value: Rc<str>, at: Position) {
        self.0.retain(|(other, ..)| *other != key);
        self.0.push((key, value, at));
    }

    pub fn extend(&mut self, newer: &Self) {
        newer.0.iter().for_each(|(key, value, at)| self.set(*key, value.clone(), *at));
    }

    /// An attribute's value. Graphviz writes an empty one for "not set".
    pub fn get(&self, key: Key) -> Option<(&str, Position)> {
        let (_, value, at) = self.0.iter().find(|(other, ..)| *other == key)?;
        (!value.is_empty()).then_some((value, *at))
    }

    pub fn wcet(&self) -> Option<(&str, Position)> {
        self.get(Key::Chosen).or(self.get(Key::Wcet))
    }

    pub fn text(&self, key: Key) -> &str {
        self.get(key).map_or("", |(text, _)| text)
    }

    pub fn is_invisible(&self) -> bool {
        self.text(Key::Style).split(',').any(|style| matches!(style.trim(), "invis" | "invisible"))
    }
}

pub struct Node {
    pub name: String,
    pub at: Position,
    pub attributes: Attributes,
}

/// The graph itself or one of its subgraphs.
#[derive(Default)]
pub struct Scope {
    pub own: Attributes,
    pub node_defaults: Attributes,
    pub edge_defaults: Attributes,
    members: BTreeSet<usize>,
}

/// One side of an `->`.
pub enum End {
    Nodes(Vec<usize>),
    Subgraph(usize),
}

pub struct Drawing {
    pub nodes: Vec<Node>,
    /// The visible edges.
    pub edges: Vec<(usize, usize, Position)>,
    /// The graph, and then its subgraphs.
    pub scopes: Vec<Scope>,
    pub dropped: Dropped,
    /// The attributes in which nodes have something that could be a time.
    pub numeric: BTreeSet<String>,
    indices: HashMap<String, usize>,
    named_scopes: HashMap<(usize, String), usize>,
    /// The subgraphs that are being read, outermost first.
    open: Vec<usize>,
}

impl Drawing {
    pub fn new() -> Self {
        Self {
            nodes: Vec::new(),
            edges: Vec::new(),
            scopes: vec![Scope::default()],
            dropped: Dropped::default(),
            numeric: BTreeSet::new(),
            indices: HashMap::new(),
            named_scopes: HashMap::new(),
            open: Vec::new(),
        }
    }

    pub fn scope(&mut self) -> &mut Scope {
        let current = self.current();
        &mut self.scopes[current]
    }

    /// Opens a subgraph and returns it. A name that was used before continues that subgraph.
    pub fn enter(&mut self, name: Option<String>, at: Position) -> Result<usize, Fault> {
        check_count(self.open.len() + 2, dagrt::file::limits::NESTING, "nested subgraphs", at)?;
        check_count(self.scopes.len(), limits::SUBTASKS, "subgraphs", at)?;
        let (parent, fresh) = (self.current(), self.scopes.len());
        let scope =
            name.map_or(fresh, |name| *self.named_scopes.entry((parent, name)).or_insert(fresh));
        if scope == fresh {
            self.scopes.push(Scope::default());
        }
        self.open.push(scope);
        Ok(scope)
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }

    /// The node with this name. A new one takes the defaults that hold now.
    pub fn mention(&mut self, name: String, at: Position) -> Result<usize, Fault> {
        let index = *self.indices.entry(name.clone()).or_insert(self.nodes.len());
        if index == self.nodes.len() {
            check_count(index + 1, limits::SUBTASKS, "nodes", at)?;
            let attributes = self.defaults(|scope| &scope.node_defaults);
            self.nodes.push(Node { name, at, attributes });
        }
        for &scope in &self.open {
            self.scopes[scope].members.insert(index);
        }
        Ok(index)
    }

    /// Joins every node of each end to every node of the next, and takes that from `budget`.
    pub fn connect(
        &mut self,
        chain: &[(End, Position)],
        own: &Attributes,
        budget: &mut usize,
    ) -> Result<(), Fault> {
        let mut attributes = self.defaults(|scope| &scope.edge_defaults);
        attributes.extend(own);
        if attributes.is_invisible() {
            self.dropped.add("invisible edges", "style=invis");
            return Ok(());
        }
        if let Some((dir @ ("back" | "both"), at)) = attributes.get(Key::Dir) {
            let fix = "write the edge from the earlier node to the later, without `dir`";
            return Err(at.fault(format!("`dir={dir}` leaves open which node runs first; {fix}")));
        }
        for (key, name) in [(Key::Wcet, "wcet"), (Key::Chosen, "--wcet-attribute")] {
            if attributes.get(key).is_some() {
                self.dropped.add("times on edges", name);
            }
        }
        for ((from, _), (to, at)) in chain.iter().zip(&chain[1..]) {
            let count = self.count(from).saturating_mul(self.count(to));
            let spent = limits::EDGES - *budget;
            check_count(spent.saturating_add(count), limits::EDGES, "edges", *at)?;
            *budget -= count;
            if count > 0 {
                let targets = self.members(to);
                for from in self.members(from) {
                    self.edges.extend(targets.iter().map(|&to| (from, to, *at)));
                }
            }
        }
        Ok(())
    }

    fn current(&self) -> usize {
        self.open.last().copied().unwrap_or(0)
    }

    fn defaults(&self, of: fn(&Scope) -> &Attributes) -> Attributes {
        let mut attributes = of(&self.scopes[0]).clone();
        self.open.iter().for_each(|&scope| attributes.extend(of(&self.scopes[scope])));
        attributes
    }

    fn count(&self, end: &End) -> usize {
        match end {
            End::Nodes(nodes) => nodes.len(),
            End::Subgraph(scope) => self.scopes[*scope].members.len(),
        }
    }

    fn members(&self, end: &End) -> Vec<usize> {
        match end {
            End::Nodes(nodes) => nodes.clone(),
            End::Subgraph(scope) => self.scopes[*scope].members.iter().copied().collect(),
        }
    }
}
