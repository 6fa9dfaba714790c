//! The engine's own source, compiled a second time against a model of the operating system, under
//! every interleaving with a bounded number of preemptions.

#[allow(dead_code, unused_imports, clippy::duplicate_mod, reason = "a second copy, used in part")]
#[path = "../engine/mod.rs"]
mod engine;
mod sys;

use std::cell::OnceCell;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use loom::sync::{Condvar, Mutex};

use super::outbox;
use crate::analysis::Overheads;
use crate::budget::Throttle;
use crate::code::ports::Ports;
use crate::code::{Bodies, Early, TaskBuilder};
use crate::linux::fork::Process;
use crate::metrics::Meters;
use crate::model::{CoreId, Idle, Nanos, NodeId, Order, Placement, Policy, Step, TaskId};
use crate::scheduler::Slot;
use engine::{Admitted, Config, Engine, WorkerId};

const WCET: Duration = Duration::from_secs(1);
/// The name of a task whose poller is woken as each dag-job ends.
const POLLED: &str = "polled";

/// A flag that a thread can sleep on.
#[derive(Clone, Default)]
struct Flag(Arc<(Mutex<bool>, Condvar)>);

impl Flag {
    fn raise(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    fn wait(&self) {
        let mut is_raised = self.0.0.lock().unwrap();
        while !*is_raised {
            is_raised = self.0.1.wait(is_raised).unwrap();
        }
    }
}

struct Model {
    engine: Arc<Engine>,
    threads: Vec<loom::thread::JoinHandle<()>>,
}

impl Model {
    /// Task `i` is in slot `i`. Only with `timer` does core 0 have its timer thread.
    fn start(cores: usize, standbys: usize, timer: bool, tasks: Vec<TaskBuilder>) -> Self {
        Self::start_placed(cores, standbys, timer, tasks, &[])
    }

    /// With placements it has lanes, and the standbys are core 0's.
    fn start_placed(
        cores: usize,
        standbys: usize,
        timer: bool,
        tasks: Vec<TaskBuilder>,
        placements: &[Placement],
    ) -> Self {
        let has_lanes = !placements.is_empty();
        let config = Config {
            cpus: (0..cores).collect(),
            policy: if has_lanes { Policy::Lanes } else { Policy::Global },
            idle: Idle::Sleep,
            priority: Some(80),
            exclusive: false,
            exact_cpu_time: false,
            tracing: false,
            overheads: Overheads::ZERO,
            throttle: Throttle::DEFAULT,
            slots: tasks.len(),
            workers_per_domain: standbys + if has_lanes { 1 } else { cores },
            process: Process::current(),
        };
        let engine = Arc::new(Engine::new(config, outbox::channel(1, std::iter::empty(), 0).0));
        let slots: Vec<Slot> = (0..tasks.len()).map(Slot::new).collect();
        for (&slot, mut task) in slots.iter().zip(tasks) {
            task.trigger::<()>(Early::Refuse);
            let mut bound = task.build().unwrap();
            // Nothing reads the histograms, and making them anew would take most of the time.
            thread_local!(static METERS: OnceCell<Arc<Meters>> = const { OnceCell::new() });
            let largest = || Meters::new(chain(10, 4, &Flag::default()).build().unwrap().task());
            let meters = METERS.with(|meters| meters.get_or_init(|| Arc::new(largest())).clone());
            let id = TaskId::new(slot.index());
            if bound.task().name() == POLLED {
                // The model has no poller's thread, so nothing waits on it.
                bound.descriptor = Some(Arc::new(std::io::pipe().unwrap().0.into()));
            }
            let bodies = Arc::new(Bodies::new(std::mem::take(&mut bound.bodies)));
            let ports = Ports::without_channels(bound.task(), meters.clone());
            let new = Admitted {
                id,
                shell: &bound,
                bodies,
                inherits_code: false,
                meters,
                ports,
                order: Order::LazyCpath,
                placement: placements.get(slot.index()),
                own_thread: None,
            };
            engine.insert(slot, &new);
        }
        let place = |index: usize| match index.checked_sub(standbys) {
            Some(core) if has_lanes && core > 0 => (core * (standbys + 1), core),
            _ => (index, if has_lanes { 0 } else { index % cores }),
        };
        let workers = (0..cores + standbys).map(|index| WorkerId::new(place(index).0));
        for (id, core) in (0..cores + standbys).map(place) {
            engine.enlist(WorkerId::new(id), sys::Thread, CoreId::new(core), false);
        }
        engine.start(&slots, Nanos::ZERO);

        let spawn = |body: Box<dyn FnOnce(&Engine) + Send>| {
            let engine = engine.clone();
            loom::thread::Builder::new().stack_size(1 << 16).spawn(move || body(&engine)).unwrap()
        };
        let work = |id| spawn(Box::new(move |engine| engine.work(id)));
        let mut threads: Vec<_> = workers.map(work).collect();
        threads.extend(timer.then(|| spawn(Box::new(|engine| engine.keep_time(CoreId::new(0))))));
        Self { engine, threads }
    }

    fn fire(&self, task: usize) {
        self.engine.fire(Slot::new(task), TaskId::new(task)).unwrap();
    }

    /// In one way only. One test tries them all.
    fn close(self) {
        loom::stop_exploring();
        self.close_in_every_way();
    }

    fn close_in_every_way(self) {
        self.engine.close();
        self.threads.into_iter().for_each(|thread| thread.join().unwrap());
    }
}

fn explore(preemptions: usize, scenario: fn()) {
    let mut explorer = loom::model::Builder::new();
    explorer.preemption_bound = Some(preemptions);
    explorer.check(scenario);
}

/// A task of one subtask that raises `began` and then waits for `ends`, if there is one.
fn task(seconds: u64, began: &Flag, ends: Option<&Flag>) -> TaskBuilder {
    let (began, ends) = (began.clone(), ends.cloned());
    let mut task = TaskBuilder::new("task", Duration::from_secs(seconds));
    task.subtask("step", WCET).run(move |_, (), _| {
        began.raise();
        ends.iter().for_each(Flag::wait);
    });
    task
}

#[test]
fn a_trigger_is_not_lost_on_a_worker_that_is_going_to_sleep() {
    explore(3, || {
        let (first, second) = (Flag::default(), Flag::default());
        let model =
            Model::start(1, 0, false, vec![task(10, &first, None), task(20, &second, None)]);
        model.fire(0);
        first.wait();
        model.fire(1);
        second.wait();
        model.close();
    });
}

#[test]
fn a_fork_wakes_the_second_core_and_the_join_runs_once_both_have_ended() {
    explore(2, || {
        let [left, right, joined]: [Flag; 3] = Default::default();
        let mut task = TaskBuilder::new("fork", Duration::from_secs(10));
        let fork = task.subtask("fork", WCET).run(|_, (), _| {});
        let (sides, done) = ([left, right], joined.clone());
        // Each side waits for the other, so they can end only by running at once.
        let sides = task.subtask("side", WCET).after(&fork).split(2, move |part, _, (), _| {
            sides[part.index()].raise();
            sides[1 - part.index()].wait();
        });
        task.subtask("join", WCET).after(&sides).run(move |_, (), _| done.raise());
        let model = Model::start(2, 0, false, vec![task]);
        model.fire(0);
        joined.wait();
        model.close();
    });
}

/// The victim is displaced before it has begun or while it runs, and ends displaced or resumed.
#[test]
fn a_preemption_reaches_a_standby_and_the_core_is_handed_back() {
    explore(2, || {
        let [slow, fast, last]: [Flag; 3] = Default::default();
        let tasks =
            vec![task(20, &slow, Some(&fast)), task(10, &fast, None), task(30, &last, None)];
        let model = Model::start(1, 1, true, tasks);
        (0..3).for_each(|task| model.fire(task));
        last.wait();
        model.close();
    });
}

/// The worker is held up between its turn and its system call for as long as the job that displaces
/// it runs, and that job waits for the poller that the worker was about to wake.
#[test]
fn a_wake_up_that_a_displaced_worker_owes_is_delivered_without_it() {
    explore(1, || {
        let [polled_again, urgent_ended, slow_ran]: [Flag; 3] = Default::default();
        let engine = Arc::<OnceLock<Weak<Engine>>>::default();
        let [mut polled, mut slow, mut urgent] = [(POLLED, 20), ("slow", 30), ("urgent", 10)]
            .map(|(name, seconds)| TaskBuilder::new(name, Duration::from_secs(seconds)));
        let (own_engine, ended) = (engine.clone(), urgent_ended.clone());
        polled.subtask("step", WCET).run(move |_, (), _| {
            let (engine, ended) = (own_engine.get().unwrap().upgrade().unwrap(), ended.clone());
            engine.fire(Slot::new(1), TaskId::new(1)).unwrap();
            sys::before_next_wake(Some(Box::new(move || {
                engine.fire(Slot::new(2), TaskId::new(2)).unwrap();
                ended.wait();
            })));
        });
        let (ran, awaited) = (slow_ran.clone(), polled_again.clone());
        slow.subtask("step", WCET).run(move |_, (), _| {
            sys::before_next_wake(None);
            ran.raise();
        });
        urgent.subtask("step", WCET).run(move |_, (), _| {
            awaited.wait();
            urgent_ended.raise();
        });
        let model = Model::start(1, 1, true, vec![polled, slow, urgent]);
        engine.set(Arc::downgrade(&model.engine)).unwrap();
        let poller = model.engine.poller_parker(Slot::new(0));
        poller.clear();
        model.fire(0);
        while !poller.sleep(Nanos::NEVER) {}
        polled_again.raise();
        slow_ran.wait();
        model.close();
    });
}

/// The subtasks in order of declaration, each a step of its own on one of these cores.
fn placed(home: usize, cores: &[usize], closes_after: Duration) -> Placement {
    let step = |(node, &core)| {
        let close = Nanos::from(closes_after) + Nanos(node as u64);
        Step { core: CoreId::new(core), nodes: vec![NodeId::new(node)], open: Nanos(0), close }
    };
    Placement { home: CoreId::new(home), steps: cores.iter().enumerate().map(step).collect() }
}

fn chain(seconds: u64, length: usize, ended: &Flag) -> TaskBuilder {
    let mut task = TaskBuilder::new("chain", Duration::from_secs(seconds));
    let mut last = task.subtask("first", WCET).run(|_, (), _| {});
    for index in 1..length {
        let ended = (index == length - 1).then(|| ended.clone());
        let next = task.subtask(index.to_string(), WCET).after(&last);
        last = next.run(move |_, (), _| ended.iter().for_each(Flag::raise));
    }
    task
}

#[test]
fn an_edge_to_another_lane_and_back_is_not_lost_on_a_worker_that_is_going_to_sleep() {
    explore(2, || {
        let ended = Flag::default();
        let (tasks, placements) = (vec![chain(10, 3, &ended)], [placed(0, &[0, 1, 0], WCET)]);
        let model = Model::start_placed(2, 0, false, tasks, &placements);
        model.fire(0);
        ended.wait();
        model.close();
    });
}

/// Core 0 may be idle, about to take the slow task, or in it, which ends only after the edge has.
#[test]
fn an_edge_from_another_lane_displaces_a_later_step() {
    explore(1, || {
        let [slow, ended]: [Flag; 2] = Default::default();
        let tasks = vec![task(20, &slow, Some(&ended)), chain(10, 2, &ended)];
        let placements = [placed(0, &[0], 20 * WCET), placed(1, &[1, 0], WCET)];
        let model = Model::start_placed(2, 1, true, tasks, &placements);
        (0..2).for_each(|task| model.fire(task));
        ended.wait();
        slow.wait();
        model.close();
    });
}

#[test]
fn closing_ends_every_thread_wherever_it_is() {
    explore(2, || {
        let model = Model::start(1, 1, true, vec![task(10, &Flag::default(), None)]);
        model.fire(0);
        model.close_in_every_way();
    });
}
