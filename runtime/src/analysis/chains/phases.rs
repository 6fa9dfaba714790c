//! Following the releases of periodic tasks whose phases are known.

use super::Unit;
use crate::model::Nanos;

/// The most releases that are followed through a task. Beyond that the phases are not used.
const MOST_STEPS: i128 = 400_000;

/// The reaction time and the age of `units`, unless their releases repeat too seldom.
pub(super) fn follow(units: &[Unit]) -> Option<(Nanos, Nanos)> {
    let wide = |time: Nanos| i128::from(time.0);
    let grid = |unit: &Unit| {
        let phase = unit.first.phase()?;
        Some(Grid {
            period: wide(phase.period),
            offset: wide(phase.offset),
            response: wide(unit.response),
        })
    };
    let grids = units.iter().map(grid).collect::<Option<Vec<_>>>()?;
    let (first, last) = (grids.first()?, grids.last()?);
    let longest = first.period.min(last.period) * (MOST_STEPS / grids.len() as i128);
    let repeats = grids.iter().try_fold(1, |all, it| {
        Some(all / greatest_divisor(all, it.period) * it.period).filter(|&all| all <= longest)
    })?;

    let reaction = |release: i128| {
        let forward = |at, pair: &[Grid]| pair[1].first_from(at + pair[0].response);
        grids.windows(2).fold(release, forward) + last.response - (release - first.period)
    };
    let age = |release: i128| {
        let back = |at, grid: &Grid| grid.last_by(at - grid.response);
        release + last.response - grids.iter().rev().skip(1).fold(release, back)
    };
    let narrow = |time| u64::try_from(time).ok().map(Nanos);
    let reaction = first.releases(repeats).map(reaction).max().and_then(narrow)?;
    Some((reaction, last.releases(repeats).map(age).max().and_then(narrow)?))
}

/// A task's releases, as if they had no beginning.
struct Grid {
    period: i128,
    offset: i128,
    response: i128,
}

impl Grid {
    fn releases(&self, span: i128) -> impl Iterator<Item = i128> {
        (0..span / self.period).map(|index| self.offset + index * self.period)
    }

    fn last_by(&self, time: i128) -> i128 {
        time - (time - self.offset).rem_euclid(self.period)
    }

    fn first_from(&self, time: i128) -> i128 {
        self.last_by(time + self.period - 1)
    }
}

fn greatest_divisor(a: i128, b: i128) -> i128 {
    if b == 0 { a } else { greatest_divisor(b, a % b) }
}
