//! Counting quiet instants up to some time, as soon as the executor could.

use std::ops::ControlFlow;
use std::time::Duration;

use super::timeline::Timeline;
use crate::output::ns;
use crate::study::falsifier::machine::{Seen, Sight};

pub struct QuietInstants {
    pub count: u64,
    /// For each version without a dag-job in progress: the first after its last.
    pub forgotten_at: Vec<Option<u64>>,
}

impl QuietInstants {
    pub fn until(timeline: &Timeline, now: Duration) -> Self {
        let (machine, mut sights) = (timeline.machine(true), Vec::new());
        machine.play(&timeline.tasks(), &timeline.script(), |sight| {
            if sight.time > now {
                return ControlFlow::Break(());
            }
            sights.push(sight);
            ControlFlow::Continue(())
        });
        let mut quiet = Self { count: 0, forgotten_at: vec![Some(0); timeline.versions.len()] };
        if machine.placements.is_some() {
            let is_late =
                |it: &Sight, node| machine.close(it.task, node) < Some(it.since_release());
            quiet.of_each_core(&sights, machine.cores, now, &is_late);
        } else {
            quiet.of_all_cores(&sights);
        }
        quiet
    }

    fn of_all_cores(&mut self, sights: &[Sight]) {
        let (mut foreground, mut next) = (Vec::new(), vec![0; self.forgotten_at.len()]);
        for &Sight { task, what, .. } in sights {
            match what {
                Seen::Release => {
                    foreground.push(task);
                    (next[task], self.forgotten_at[task]) = (self.count + 1, None);
                }
                Seen::Demote | Seen::Complete => {
                    self.forgotten_at[task] = (what == Seen::Complete).then_some(next[task]);
                    let has_left = foreground.extract_if(.., |each| *each == task).count() > 0;
                    self.count += u64::from(has_left && foreground.is_empty());
                }
                _ => {}
            }
        }
    }

    /// An instant's number is its time: each core has been free of work at full rank since then,
    /// and no step at full rank has ended late since they were.
    fn of_each_core(
        &mut self,
        sights: &[Sight],
        cores: usize,
        now: Duration,
        is_late: &dyn Fn(&Sight, dagrt::model::NodeId) -> bool,
    ) {
        // Whose subtask each core runs, or else since when it is free; and when it last was.
        let mut running: Vec<Result<usize, Duration>> = vec![Err(Duration::ZERO); cores];
        let (mut last_free, mut last_late) = (vec![0; cores], 0);
        let mut is_demoted = vec![false; self.forgotten_at.len()];
        for sight @ &Sight { time, task, what, .. } in sights {
            match what {
                Seen::Release => (is_demoted[task], self.forgotten_at[task]) = (false, None),
                Seen::Run(core) if !is_demoted[task] => {
                    if running[core].is_err_and(|since| since < time) {
                        last_free[core] = ns(time) - 1;
                    }
                    running[core] = Ok(task);
                }
                Seen::Finish(node, core) if !is_demoted[task] => {
                    running[core] = Err(time);
                    last_late = if is_late(sight, node) { ns(time) } else { last_late };
                }
                Seen::Demote => {
                    is_demoted[task] = true;
                    running.iter_mut().filter(|it| **it == Ok(task)).for_each(|it| *it = Err(time));
                }
                Seen::Complete => self.forgotten_at[task] = Some(ns(time)),
                _ => {}
            }
        }
        let free =
            |(running, &last): (&Result<_, _>, _)| if running.is_err() { ns(now) } else { last };
        let all_free = running.iter().zip(&last_free).map(free).min().unwrap_or(0);
        self.count = if all_free >= last_late { all_free } else { 0 };
    }
}
