//! Random DAGs that fail, overrun, sleep and fire each other, while tasks come and go.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use dagrt::model::{Idle, Policy, Trouble, Watch};
use dagrt::units::us;
use dagrt::{BoundTask, Early, Mode, Replacement, TaskBuilder, Trigger};
use dagrt_testkit::{Count, realtime_turn, scaled};
use fastrand::Rng;

use crate::common::*;

const CORES: usize = 3;
const NAMES: [&str; 4] = ["watched", "second", "third", "handler"];

struct Maker {
    dice: Rng,
    has_lanes: bool,
    triggers: Arc<Mutex<Vec<Trigger>>>,
    /// Subtasks that ran twice, before a predecessor or their release, or on another thread.
    faults: Count,
}

impl Maker {
    fn task(&mut self, name: &str) -> BoundTask {
        let Self { dice, has_lanes, triggers, faults } = self;
        let mut task = TaskBuilder::new(name, scaled(us(400 + dice.u64(..2500))));
        task.backlog(dice.usize(..3));
        if name == "handler" {
            task.handles(
                Watch::new("watched").unwrap().with_troubles(Trouble::ALL.to_vec()).unwrap(),
            );
        } else if dice.usize(..3) == 0 {
            triggers.lock().unwrap().push(task.trigger(Early::Defer(1)).0);
        }
        let count = 1 + dice.usize(..14);
        let ended_in: Arc<[AtomicU64]> = (0..count).map(|_| AtomicU64::new(0)).collect();
        let (mut outputs, mut after, thread) = (Vec::new(), Vec::new(), Count::new());
        let (thread_core, mut core) = (dice.usize(..CORES), 0);
        for index in 0..count {
            // A link of a chain, a twin of the last, or anything.
            match dice.usize(..3) {
                0 if index > 0 => after = vec![index - 1],
                1 => {}
                _ => after = (0..index).filter(|_| dice.usize(..3) == 0).collect(),
            }
            core = if dice.usize(..3) == 0 { dice.usize(..CORES) } else { core };
            let same_thread = *has_lanes && core == thread_core && dice.usize(..3) == 0;
            let mut subtask = task.subtask(index.to_string(), scaled(us(40)));
            subtask = after.iter().fold(subtask, |it, &earlier| it.after(&outputs[earlier]));
            subtask = if *has_lanes { subtask.core(core) } else { subtask };
            subtask = if same_thread { subtask.same_thread() } else { subtask };
            let (ended_in, after, faults) = (ended_in.clone(), after.clone(), *faults);
            let (mut dice, trigger) = (dice.fork(), triggers.lock().unwrap().last().cloned());
            outputs.push(subtask.try_run(move |job, (), _| {
                let (number, me) = (job.number() + 1, nix::unistd::gettid().as_raw() as u64);
                let is_right =
                    after.iter().all(|&earlier| ended_in[earlier].load(SeqCst) == number)
                        && ended_in[index].load(SeqCst) < number
                        && Instant::now() >= job.release()
                        && (!same_thread || [0, me].contains(&thread.get()));
                (!is_right).then(|| faults.raise());
                same_thread.then(|| thread.set(me));
                match dice.usize(..200) {
                    0 => burn(1),
                    1 => std::thread::sleep(us(dice.u64(..3000))),
                    2..6 => return Err("a failure".into()),
                    6..30 => trigger.iter().for_each(|trigger| _ = trigger.fire(())),
                    _ => {}
                }
                ended_in[index].store(number, SeqCst);
                Ok(())
            }));
        }
        task.build().unwrap()
    }
}

/// `DAGRT_STRESS_ROUNDS` makes it longer.
#[test]
fn each_subtask_runs_once_in_order_and_every_dag_job_ends_whatever_else_happens() {
    let Some(_turn) = realtime_turn() else { return };
    let rounds = std::env::var("DAGRT_STRESS_ROUNDS").map_or(4, |text| text.parse().unwrap());
    for seed in 0..rounds {
        let (has_lanes, triggers, faults) = (seed % 4 > 0, Arc::default(), Count::new());
        let mut maker = Maker { dice: Rng::with_seed(seed), has_lanes, triggers, faults };
        let runtime =
            shared_cores(CORES, if seed % 3 == 2 { Mode::BestEffort } else { Mode::Realtime })
                .policy(if has_lanes { Policy::Lanes } else { Policy::Global })
                .idle(Idle::ALL[maker.dice.usize(..2)])
                .start()
                .unwrap();
        runtime.force_all(NAMES.map(|name| maker.task(name))).unwrap();
        for _ in 0..dagrt_testkit::lightened(10) {
            let task = runtime.tasks().swap_remove(maker.dice.usize(..NAMES.len()));
            for _ in 0..30 {
                std::thread::sleep(us(100));
                task.stats();
                maker.triggers.lock().unwrap().iter().rev().take(4).for_each(|it| _ = it.fire(()));
            }
            let name = task.task().name();
            if runtime.replace(Replacement::new().swap(maker.task(name))).is_err() {
                runtime.remove(&task, LONG).unwrap();
                assert_eq!(task.stats().jobs(), task.stats().released(), "seed {seed}");
                runtime.force_all([maker.task(name)]).unwrap();
            }
        }
        runtime.shutdown(LONG).unwrap();
        assert_eq!(faults.get(), 0, "seed {seed}");
    }
}
