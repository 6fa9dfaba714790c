//! Random DAGs. Times are whole microseconds.

use std::ops::Range;

use dagrt::model::{Dag, ModelError, Node};
use dagrt::units::us;
use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Shape {
    /// A critical path of the drawn length, with the rest of the volume in branches beside it
    Paper,
    /// Layers, with edges from each layer to the next
    Layered,
    /// Sequential subtasks with parallel sections between them
    ForkJoin,
    /// Each edge from an earlier to a later subtask drawn independently
    ErdosRenyi,
}

/// A DAG before it is validated. Every edge leads to a later subtask.
#[derive(Clone, Debug, Default)]
pub struct UnbuiltDag {
    pub wcets: Vec<u64>,
    pub edges: Vec<(usize, usize)>,
}

impl UnbuiltDag {
    /// A DAG with exactly this volume and critical path, for `1 <= path <= volume`. Each branch
    /// runs beside a stretch of the critical path and is no longer than it.
    pub fn with_path(rng: &mut Rng, volume: u64, path: u64) -> Self {
        let links = rng.usize(3..=6).min(path as usize);
        let chain = split(rng, path, links);
        let mut branches = vec![Vec::new(); links];
        let mut left = volume - path;
        while left > 0 {
            let (a, b) = (rng.usize(..links), rng.usize(..links));
            let room: u64 = chain[a.min(b)..=a.max(b)].iter().sum();
            let wcet = rng.u64(room.div_ceil(2)..=(room - 1).max(1)).min(left);
            branches[a.min(b)].push((wcet, a.max(b)));
            left -= wcet;
        }

        let mut unbuilt = Self::default();
        let mut ending_with = vec![Vec::new(); links];
        let mut previous = None;
        for (link, &wcet) in chain.iter().enumerate() {
            let joining = if link == 0 { Vec::new() } else { ending_with[link - 1].clone() };
            let this = unbuilt.add(wcet, previous.into_iter().chain(joining));
            for &(wcet, last) in &branches[link] {
                ending_with[last].push(unbuilt.add(wcet, previous));
            }
            previous = Some(this);
        }
        unbuilt
    }

    /// About the square root of `count` layers. Each subtask below the first has a predecessor in
    /// the layer above, and each other one there with probability `chance`.
    pub fn layered(rng: &mut Rng, volume: u64, count: usize, chance: f64) -> Self {
        let mut unbuilt = Self::unconnected(rng, volume, count);
        let mut above = 0..0;
        while above.end < unbuilt.wcets.len() {
            let layer = unbuilt.next_group(above.end, rng.usize(1..=2 * count.isqrt()));
            for to in layer.clone().filter(|_| !above.is_empty()) {
                let certain = rng.usize(above.clone());
                let drawn = above.clone().filter(|&from| from == certain || rng.f64() < chance);
                unbuilt.edges.extend(drawn.map(|from| (from, to)));
            }
            above = layer;
        }
        unbuilt
    }

    /// One source and one sink, with parallel sections that each end in a single subtask.
    pub fn fork_join(rng: &mut Rng, volume: u64, count: usize) -> Self {
        let mut unbuilt = Self::unconnected(rng, volume, count);
        let (mut fork, last) = (0, unbuilt.wcets.len() - 1);
        while fork < last {
            let join = (fork + 1 + rng.usize(2..=(count / 2).max(2))).min(last);
            unbuilt.edges.extend((fork + 1..join).flat_map(|mid| [(fork, mid), (mid, join)]));
            if join == fork + 1 {
                unbuilt.edges.push((fork, join));
            }
            fork = join;
        }
        unbuilt
    }

    pub fn erdos_renyi(rng: &mut Rng, volume: u64, count: usize, chance: f64) -> Self {
        let mut unbuilt = Self::unconnected(rng, volume, count);
        let pairs = (0..unbuilt.wcets.len()).flat_map(|to| (0..to).map(move |from| (from, to)));
        unbuilt.edges = pairs.filter(|_| rng.f64() < chance).collect();
        unbuilt
    }

    pub fn add(&mut self, wcet: u64, after: impl IntoIterator<Item = usize>) -> usize {
        let index = self.wcets.len();
        self.wcets.push(wcet);
        self.edges.extend(after.into_iter().map(|from| (from, index)));
        index
    }

    pub fn build(&self) -> Result<Dag, ModelError> {
        let mut dag = Dag::builder();
        let node = |(index, &wcet)| dag.node(Node::new(format!("n{index}"), us(wcet)));
        let ids: Vec<_> = self.wcets.iter().enumerate().map(node).collect();
        for &(from, to) in &self.edges {
            dag.edge(ids[from], ids[to]);
        }
        dag.build()
    }

    fn unconnected(rng: &mut Rng, volume: u64, count: usize) -> Self {
        Self { wcets: split(rng, volume, count.min(volume as usize)), edges: Vec::new() }
    }

    fn next_group(&self, start: usize, size: usize) -> Range<usize> {
        start..(start + size).min(self.wcets.len())
    }
}

/// `count` positive parts that add up to `total`, with weights from 1 to 10.
fn split(rng: &mut Rng, total: u64, count: usize) -> Vec<u64> {
    let weights: Vec<u64> = (0..count).map(|_| rng.u64(100..=1000)).collect();
    let (mut weight_left, mut left) = (weights.iter().sum::<u64>(), total - count as u64);
    let part = |weight: u64| {
        let part = left * weight / weight_left;
        (weight_left, left) = (weight_left - weight, left - part);
        part + 1
    };
    weights.into_iter().map(part).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_shape_has_exactly_the_drawn_volume_and_critical_path() {
        let mut rng = Rng::with_seed(1);
        for round in 0..500 {
            let path = rng.u64(1..=if round % 2 == 0 { 9 } else { 50_000 });
            let volume = rng.u64(path..=10 * path);
            let dag = UnbuiltDag::with_path(&mut rng, volume, path).build().unwrap();
            assert_eq!((dag.volume(), dag.critical_path_length()), (us(volume), us(path)));
        }
    }

    #[test]
    fn the_other_shapes_have_the_drawn_volume_and_their_own_structure() {
        let rng = &mut Rng::with_seed(2);
        for count in 1..40 {
            let [layered, fork_join, complete] = [
                UnbuiltDag::layered(rng, 5000, count, 0.3),
                UnbuiltDag::fork_join(rng, 5000, count),
                UnbuiltDag::erdos_renyi(rng, 5000, count, 1.0),
            ]
            .map(|unbuilt| unbuilt.build().unwrap());
            for dag in [&layered, &fork_join, &complete] {
                assert_eq!((dag.volume(), dag.nodes().len()), (us(5000), count));
            }
            let sources = fork_join.ids().filter(|&id| fork_join.predecessors(id).is_empty());
            let sinks = fork_join.ids().filter(|&id| fork_join.successors(id).is_empty());
            assert_eq!((sources.count(), sinks.count()), (1, 1));
            assert_eq!(complete.critical_path().len(), count);
            let mut depth = vec![0; count];
            for id in layered.ids() {
                let above: Vec<_> =
                    layered.predecessors(id).iter().map(|p| depth[p.index()]).collect();
                assert!(above.windows(2).all(|pair| pair[0] == pair[1]));
                depth[id.index()] = above.first().map_or(0, |depth| depth + 1);
            }
        }
    }
}
