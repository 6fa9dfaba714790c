//! What a foreign file says about one task, before any timing is decided.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use dagrt::model::{Dag, ModelError, Node, limits};

use super::dropped::{Dropped, listed};
use super::syntax::{Fault, Position, Value, did_you_mean, quoted};
use super::time::Time;

#[derive(Debug, Default)]
pub struct Graph {
    pub name: Option<String>,
    /// The unit of bare numbers, if the format fixes one.
    pub unit: Option<Duration>,
    /// Every period that the file states, on the graph or on its nodes. Likewise the next two.
    pub periods: Vec<Time>,
    pub deadlines: Vec<Time>,
    pub offsets: Vec<Time>,
    pub dropped: Dropped,
    pub notes: Vec<String>,
    /// Attributes of its nodes that the user could name as their WCET.
    pub numeric_attributes: BTreeSet<String>,
    /// Why its nodes have no times, if the format tells more than that.
    pub open_wcets: Option<&'static str>,
    vertices: Vec<Vertex>,
    indices: HashMap<String, usize>,
    edges: Vec<(usize, usize, Position)>,
}

#[derive(Debug)]
pub struct Vertex {
    pub name: String,
    pub at: Position,
    pub wcet: Option<Time>,
}

impl Graph {
    pub fn vertices(&self) -> &[Vertex] {
        &self.vertices
    }

    /// The [numeric attributes](Self::numeric_attributes) in words, if it has any.
    pub fn candidates(&self) -> Option<String> {
        let names = self.numeric_attributes.iter().map(|name| quoted(name));
        (names.len() > 0).then(|| format!("numbers in {}", listed(names, 8)))
    }

    /// Adds a vertex and returns its index.
    pub fn vertex(&mut self, name: &str, at: Position, wcet: Option<Time>) -> Result<usize, Fault> {
        let index = self.vertices.len();
        if name.is_empty() || name.len() > limits::NAME {
            return Err(at.fault(ModelError::BadName));
        }
        check_count(index + 1, limits::SUBTASKS, "nodes", at)?;
        if let Some(first) = self.indices.insert(name.to_owned(), index) {
            let (name, line) = (quoted(name), self.vertices[first].at.line());
            return Err(at.fault(format!("the node on line {line} is named {name} too")));
        }
        self.vertices.push(Vertex { name: name.to_owned(), at, wcet });
        Ok(index)
    }

    /// Adds the vertex that the scalar `id` names.
    pub fn vertex_named(&mut self, id: &Value, wcet: Option<Time>) -> Result<usize, Fault> {
        self.vertex(name(id)?, id.at(), wcet)
    }

    pub fn edge(&mut self, from: usize, to: usize, at: Position) -> Result<(), Fault> {
        self.edges.push((from, to, at));
        check_count(self.edges.len(), limits::EDGES, "edges", at)
    }

    /// Adds a list of edges, each a mapping with its two ends under `keys`.
    pub fn links(&mut self, links: &[Value], keys: [&str; 2]) -> Result<(), Fault> {
        for link in links {
            let [from, to] = self.dropped.pick(link, "an edge", keys)?;
            let from = self.index(required(from, keys[0], link)?)?;
            let to = self.index(required(to, keys[1], link)?)?;
            self.edge(from, to, link.at())?;
        }
        Ok(())
    }

    /// The DAG in which the vertex at each index takes `wcet` of that index.
    pub fn dag(&self, wcet: impl Fn(usize) -> Duration) -> Result<Dag, Fault> {
        let mut builder = Dag::builder();
        let vertices = self.vertices.iter().enumerate();
        let ids: Vec<_> =
            vertices.map(|(index, v)| builder.node(Node::new(&v.name, wcet(index)))).collect();
        for &(from, to, _) in &self.edges {
            builder.edge(ids[from], ids[to]);
        }
        builder.build().map_err(|error| match self.place(&error) {
            Some(at) => at.fault(error),
            None => Fault::new(error),
        })
    }

    /// For a cycle, the last of its edges in the file.
    fn place(&self, error: &ModelError) -> Option<Position> {
        let ModelError::Cycle(names) = error else { return None };
        let next: HashMap<_, _> =
            names.windows(2).map(|edge| (self.indices[&edge[0]], self.indices[&edge[1]])).collect();
        self.edges.iter().rfind(|(from, to, _)| next.get(from) == Some(to)).map(|edge| edge.2)
    }

    fn index(&self, id: &Value) -> Result<usize, Fault> {
        self.find(name(id)?, id.at(), "an edge")
    }

    /// The index of the vertex that `who` names.
    pub fn find(&self, name: &str, at: Position, who: &str) -> Result<usize, Fault> {
        self.indices.get(name).copied().ok_or_else(|| {
            // The number next to a wrong number is no good guess.
            let names = self.vertices.iter().map(|vertex| vertex.name.as_str());
            let hint = did_you_mean(name, names).filter(|_| name.parse::<f64>().is_err());
            let hint = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
            at.fault(format!("{who} names node {}, which does not exist{hint}", quoted(name)))
        })
    }
}

pub fn name<'v>(value: &'v Value) -> Result<&'v str, Fault> {
    value.as_text().ok_or_else(|| value.mismatch("a name", "text or a number"))
}

/// The `value` that `parent` must have under `key`.
pub fn required<'v>(
    value: Option<&'v Value<'v>>,
    key: &str,
    parent: &Value,
) -> Result<&'v Value<'v>, Fault> {
    value.ok_or_else(|| parent.at().fault(format!("`{key}` is missing")))
}

/// The list that `parent` must have under `key`.
pub fn list<'v>(
    value: Option<&'v Value<'v>>,
    key: &str,
    parent: &Value,
) -> Result<&'v [Value<'v>], Fault> {
    let value = required(value, key, parent)?;
    value.as_list().ok_or_else(|| value.mismatch(&format!("`{key}`"), "a list"))
}

pub fn check_count(count: usize, limit: usize, what: &str, at: Position) -> Result<(), Fault> {
    if count > limit {
        return Err(at.fault(format!("there are more {what} than the limit of {limit}")));
    }
    Ok(())
}

pub fn check_task_count(count: usize) -> Result<(), Fault> {
    if count > limits::TASKS {
        return Err(Fault::new(format!(
            "there are more tasks than the limit of {}",
            limits::TASKS
        )));
    }
    Ok(())
}
