//! The sets that a changing system goes through under lanes.

use dagrt::model::Task;
use fastrand::Rng;

use super::drawing::Drawing;
use super::sketch::Sketch;
use crate::study::criterion::Criterion;

impl Drawing {
    /// One task may leave, shrink or change, and one then takes all the room that there is.
    pub fn after(&self, rng: &mut Rng, criterion: Criterion) -> Option<Self> {
        let mut next = self.clone();
        let (gives, takes) = (rng.usize(..self.places.len()), rng.usize(..self.places.len()));
        match (rng.u32(..6), &mut next.places[gives]) {
            (0..=2, place) => *place = None,
            (3 | 4, Some(sketch)) => sketch.scale(rng.f64()),
            (_, Some(sketch)) => sketch.change(rng),
            _ => {}
        }
        let (given, own) = (&self.places[gives], &self.places[takes]);
        let mut sketch = match (rng.u32(..6), given, own) {
            (0, Some(same), _) | (1, _, Some(same)) => same.clone(),
            (2..=4, Some(given), _) => Sketch::random_on(rng, self.cores, &given.cores()),
            _ => Sketch::random(rng, self.cores),
        };
        sketch.home = own.as_ref().map_or(sketch.home, |own| own.home);
        sketch.is_proposed = rng.u32(..4) > 0;
        next.places[takes] = Some(sketch);
        let mut next = next.at_edge(criterion, Some(takes))?;
        let slack = [1.0, 1.0, 0.97, 0.8][rng.usize(..4)];
        next.places[takes].iter_mut().for_each(|sketch| sketch.scale(slack));
        Some(next)
    }

    /// Admission takes a proposed placement if it fits, and otherwise searches.
    pub fn mode(&self, criterion: Criterion) -> Option<Vec<Option<Task>>> {
        let task = |(placed, sketch): (Option<(Task, _)>, &Option<Sketch>)| {
            let ((task, placement), sketch) = placed.zip(sketch.as_ref())?;
            Some(if sketch.is_proposed { task.with_proposal(placement) } else { task })
        };
        Some(self.by_place(criterion)?.into_iter().zip(&self.places).map(task).collect())
    }
}
