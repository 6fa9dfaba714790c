//! Sets of [sketches](super::sketch), and their edge of admission.

use dagrt::analysis::Overheads;
use dagrt::model::{Placement, Task};
use dagrt::units::us;
use fastrand::Rng;

use super::sketch::Sketch;
use crate::study::criterion::Criterion;

/// Halvings of the interval in which the edge lies, after two tries at its usual places.
const BISECTIONS: usize = 9;

/// A set in which each core's rates add up to 1, but for a factor that the test decides.
#[derive(Clone, Debug)]
pub struct Drawing {
    pub cores: usize,
    pub overheads: Overheads,
    /// A task keeps its place through its replacements.
    pub places: Vec<Option<Sketch>>,
}

/// Half of the machines are ideal. Most others have one overhead, so that no other's margin hides a
/// hole in its accounting.
pub fn random_overheads(rng: &mut Rng) -> Overheads {
    let only = rng.usize(..8);
    if only > 3 {
        return Overheads::ZERO;
    }
    let mut cost = |which, most| us(if only == which || only == 3 { rng.u64(1..=most) } else { 0 });
    let (dispatch, preemption, jitter) = (cost(0, 60), cost(1, 120), cost(2, 400));
    Overheads::ZERO
        .with_dispatch(dispatch)
        .with_continuation(dispatch)
        .with_preemption(preemption)
        .with_release_jitter(jitter)
}

impl Drawing {
    pub fn random(rng: &mut Rng, overheads: Overheads) -> Self {
        let cores = [1, 2, 2, 2, 3, 3, 4, 6][rng.usize(..8)];
        let count = [2, 2, 2, 3, 3, 4, 5, 7][rng.usize(..8)];
        let places = (0..count).map(|_| Some(Sketch::random(rng, cores))).collect();
        Self { cores, overheads, places }
    }

    pub fn changed(&self, rng: &mut Rng) -> Self {
        let mut drawing = self.clone();
        match &mut drawing.places[rng.usize(..self.places.len())] {
            Some(sketch) if rng.u32(..6) > 0 => sketch.change(rng),
            place => *place = Some(Sketch::random(rng, self.cores)),
        }
        drawing
    }

    /// With the highest rates found that pass. Only the sketch at `only` is changed, if that is given,
    /// and takes what the others leave.
    pub fn at_edge(&self, criterion: Criterion, only: Option<usize>) -> Option<Self> {
        let grows = |place: usize| only.is_none_or(|only| only == place);
        let sum = |core: usize, growing: bool| -> f64 {
            let places = self.places.iter().enumerate().filter(|it| grows(it.0) == growing);
            let lanes = places.filter_map(|it| it.1.as_ref()).filter(|it| it.has_lane(core));
            lanes.map(|sketch| sketch.rates[core]).sum()
        };
        let filling = |core| (1.0 - sum(core, false)).max(1e-6) / sum(core, true).max(1e-12);
        let filling: Vec<f64> = (0..self.cores).map(filling).collect();
        let passing = |factor: f64| {
            let mut drawing = self.clone();
            let growing = drawing.places.iter_mut().enumerate().filter(|it| grows(it.0));
            for sketch in growing.filter_map(|it| it.1.as_mut()) {
                for core in sketch.cores() {
                    sketch.rates[core] *= filling[core] * factor;
                }
            }
            let placed = drawing.placed(criterion)?;
            criterion.passes_placed(&placed, self.cores, self.overheads).then_some(drawing)
        };
        let (mut edge, mut low, mut high) = (passing(0.01)?, 0.01, 1.25);
        let mut usual = [0.99999, 1.001].into_iter();
        for _ in 0..BISECTIONS + 2 {
            let middle = usual.find(|it| (low..high).contains(it)).unwrap_or((low + high) / 2.0);
            match passing(middle) {
                Some(drawing) => (low, edge) = (middle, drawing),
                None => high = middle,
            }
            if high - low < 0.002 {
                break;
            }
        }
        Some(edge)
    }

    /// The task at each place, with its placement.
    pub fn by_place(&self, criterion: Criterion) -> Option<Vec<Option<(Task, Placement)>>> {
        let allows = criterion.charges(self.overheads);
        let task = |(place, sketch): (usize, &Option<Sketch>)| match sketch {
            Some(sketch) => sketch.task(place, allows).map(Some),
            None => Some(None),
        };
        self.places.iter().enumerate().map(task).collect()
    }

    pub fn placed(&self, criterion: Criterion) -> Option<Vec<(Task, Placement)>> {
        Some(self.by_place(criterion)?.into_iter().flatten().collect())
    }
}
