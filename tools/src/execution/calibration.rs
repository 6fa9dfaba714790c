//! Measuring the executor's costs from inside subtasks, with small sets that provoke one each.
//!
//! Every subtask spins on the clock, and notes when it began, when it ended, and the longest time
//! for which it did not run. Each cost is a difference of those, so nothing that the executor or the
//! kernel does between two subtasks goes uncounted.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use dagrt::analysis::Overheads;
use dagrt::model::{Cores, Dag, Node, OnOverrun, Task};
use dagrt::trace::Recorder;
use dagrt::units::us;
use dagrt::{BoundTask, Runtime, TaskBuilder};

use super::launch;
use crate::output::TimeBar;
use crate::plugin::isolated::Loaded;
use crate::process::{Failure, Interrupt};

/// Odd, so that releases meet every phase of the kernel's tick.
const PERIOD: Duration = Duration::from_micros(2317);
/// What the budget check tolerates beyond a WCET, which the dispatch overhead has to cover.
const TOLERATED: Duration = Duration::from_micros(10);
/// When the second task of a pair is released: well after the first has begun.
const LATER: Duration = Duration::from_micros(300);
const ISOLATED: &str = "isolated";

/// Measurements of one cost, ascending.
#[derive(Default)]
pub struct Samples(Vec<Duration>);

impl Samples {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn percentile(&self, percent: f64) -> Option<Duration> {
        let rank = (percent / 100.0 * self.count() as f64 - 1e-9).ceil() as usize;
        self.0.get(rank.saturating_sub(1)).copied()
    }
}

impl FromIterator<Duration> for Samples {
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        let mut times = Vec::from_iter(times);
        times.sort_unstable();
        Self(times)
    }
}

pub struct Costs {
    /// From a fork to the start of its last successor on cores that were asleep, and [`TOLERATED`].
    pub start: Samples,
    /// What a running subtask loses to a release that does not displace it.
    pub interruption: Samples,
    /// What it loses to one that does, beyond the time of the subtask that displaces it.
    pub preemption: Samples,
    /// By how much resuming on another core is slower than the median resumption on the same.
    pub migration: Samples,
    /// From a nominal release to the start of the subtask, on an idle core.
    pub release: Samples,
    /// From the end of a subtask to the start of the next but one, with an empty isolated step between
    /// them. Its thread has rested, and has to come from another core if there is one.
    pub hand_off: Samples,
}

/// One run of a spinning subtask.
#[derive(Clone, Copy)]
struct Spin {
    release: Instant,
    began: Instant,
    ended: Instant,
    /// The longest time between two of its readings of the clock.
    gap: (Instant, Instant),
}

impl Spin {
    fn run(release: Instant, length: Duration) -> Self {
        let began = Instant::now();
        let mut spin = Self { release, began, ended: began, gap: (began, began) };
        while spin.ended - began < length {
            let now = Instant::now();
            if now - spin.ended > spin.gap.1 - spin.gap.0 {
                spin.gap = (spin.ended, now);
            }
            spin.ended = now;
        }
        spin
    }

    fn was_off_core_at(&self, instant: Instant) -> bool {
        (self.gap.0..=self.gap.1).contains(&instant)
    }
}

/// A subtask's spins, by dag-job. Only that subtask takes the lock until the runtime has ended.
type SpinLog = Arc<Mutex<Vec<Option<Spin>>>>;

/// A task of spinning subtasks: the first, and the others after it.
struct SpinningTask {
    offset: Duration,
    deadline: Duration,
    lengths: Vec<Duration>,
    /// An empty isolated step comes between the first and the others.
    hands_off: bool,
}

impl SpinningTask {
    fn new(offset: Duration, deadline: Duration, length: Duration) -> Self {
        Self { offset, deadline, lengths: vec![length], hands_off: false }
    }

    fn build(
        &self,
        name: usize,
        rounds: usize,
        spins: &mut Vec<SpinLog>,
    ) -> Result<BoundTask, dagrt::BoxError> {
        let mut dag = Dag::builder();
        let nodes = self.lengths.iter().enumerate();
        let nodes: Vec<_> = nodes
            .map(|(index, &length)| dag.node(Node::new(index.to_string(), length + us(100))))
            .collect();
        let isolated = self.hands_off.then(|| dag.node(Node::new(ISOLATED, us(100))));
        isolated.inspect(|&isolated| _ = dag.edge(nodes[0], isolated));
        nodes[1..].iter().for_each(|&next| _ = dag.edge(isolated.unwrap_or(nodes[0]), next));
        let task = Task::new(name.to_string(), dag.build()?, PERIOD)?.with_offset(self.offset)?;
        let task = task.with_deadline(self.deadline)?.with_on_overrun(OnOverrun::Observe);

        let mut builder = TaskBuilder::from_task(&task);
        if let Some(node) = isolated {
            let child = Loaded::new(&task, Path::new("/"))?.supervise(&mut builder)?;
            builder.bind(ISOLATED).try_run(move |job, (), ()| child.step(job, node, true));
        }
        for (index, &length) in self.lengths.iter().enumerate() {
            let own = Arc::new(Mutex::new(vec![None; rounds]));
            spins.push(own.clone());
            builder.bind(index.to_string()).run(move |job, (), ()| {
                let spin = Spin::run(job.release(), length);
                own.lock().unwrap_or_else(PoisonError::into_inner)[job.number() as usize] =
                    Some(spin);
            });
        }
        Ok(builder.build()?.limit_releases(rounds as u64))
    }
}

struct Runner<'a> {
    priority: Option<u8>,
    rounds: usize,
    interrupt: &'a Interrupt,
    bar: TimeBar,
    began: Instant,
}

impl Runner<'_> {
    /// Returns the spins of all subtasks, for each round in which all ran.
    fn run_set(&self, cpus: &[usize], set: &[SpinningTask]) -> Result<Vec<Vec<Spin>>, Failure> {
        let mut spins = Vec::new();
        let tasks =
            set.iter().enumerate().map(|(name, each)| each.build(name, self.rounds, &mut spins));
        let tasks: Vec<BoundTask> = tasks.collect::<Result<_, _>>().map_err(Failure::host)?;
        // Traced, as `dagrt run` is.
        let recorder = Recorder::with_capacity(0);
        let builder = Runtime::builder()
            .cores(Cores::Ids(cpus.into()))
            .overheads(Overheads::ZERO)
            .record(&recorder);
        let builder = self.priority.into_iter().fold(builder, dagrt::RuntimeBuilder::priority);
        let runtime = builder.start().map_err(Failure::host)?;
        for handle in runtime.force_all(tasks).map_err(launch::failure)? {
            while !self.interrupt.is_requested() && !handle.wait(Duration::ZERO) {
                std::thread::sleep(Duration::from_millis(50));
                self.bar.show(self.began.elapsed());
            }
        }
        runtime.shutdown(Duration::from_secs(5)).map_err(Failure::host)?;
        if self.interrupt.is_requested() {
            return Err(Failure::host("interrupted before every cost was measured"));
        }
        let spins: Vec<_> = spins
            .iter()
            .map(|spins| spins.lock().unwrap_or_else(PoisonError::into_inner))
            .collect();
        Ok((0..self.rounds)
            .filter_map(|round| spins.iter().map(|spins| spins[round]).collect())
            .collect())
    }
}

/// Takes about `duration`, in real-time mode.
pub fn measure(
    cpus: &[usize],
    priority: Option<u8>,
    duration: Duration,
    interrupt: &Interrupt,
) -> Result<Costs, Failure> {
    let sets = if cpus.len() > 1 { 5 } else { 4 };
    let rounds = (duration / sets).div_duration_f64(PERIOD) as usize;
    let bar = TimeBar::new("calibrating", Some(duration));
    let runner = Runner { priority, rounds, interrupt, bar, began: Instant::now() };
    let (at_once, urgent) = (Duration::ZERO, us(1000));

    // Each successor holds its core for so long that every other one needs a core of its own.
    let lengths = std::iter::once(us(150)).chain(cpus.iter().map(|_| us(400))).collect();
    let forks = runner.run_set(
        cpus,
        &[SpinningTask { offset: at_once, deadline: PERIOD, lengths, hands_off: false }],
    )?;
    let last_start =
        |spins: &Vec<Spin>| spins[1..].iter().map(|spin| spin.began - spins[0].ended).max();

    let victim = |length| SpinningTask::new(at_once, PERIOD, length);
    let pairs = runner
        .run_set(&cpus[..1], &[victim(us(600)), SpinningTask::new(LATER, PERIOD, at_once)])?;
    let interrupted =
        pairs.iter().filter(|spins| (spins[0].began..spins[0].ended).contains(&spins[1].release));

    let pairs = runner
        .run_set(&cpus[..1], &[victim(us(800)), SpinningTask::new(LATER, urgent, us(100))])?;
    let preempted = || pairs.iter().filter(|spins| spins[0].was_off_core_at(spins[1].began));
    let resumption: Samples = preempted().map(|spins| spins[0].gap.1 - spins[1].ended).collect();
    let resumption = resumption.percentile(50.0).unwrap_or_default();

    // The victim's core is taken for longer than the other one stays busy.
    let trio = [
        victim(us(1100)),
        SpinningTask::new(at_once, urgent, us(600)),
        SpinningTask::new(LATER, urgent, us(800)),
    ];
    let trios = if cpus.len() > 1 { runner.run_set(&cpus[..2], &trio)? } else { Vec::new() };
    let migrated = trios.iter().filter(|spins| {
        spins[0].was_off_core_at(spins[1].ended)
            && (spins[2].began..spins[2].ended).contains(&spins[1].ended)
    });

    let lengths = vec![at_once; 2];
    let chain = SpinningTask { offset: at_once, deadline: PERIOD, lengths, hands_off: true };
    let chains = runner.run_set(cpus, &[chain])?;

    Ok(Costs {
        hand_off: chains.iter().map(|spins| spins[1].began - spins[0].ended).collect(),
        start: forks.iter().filter_map(last_start).map(|time| time + TOLERATED).collect(),
        release: forks.iter().map(|spins| spins[0].began - spins[0].release).collect(),
        interruption: interrupted.map(|spins| spins[0].gap.1 - spins[0].gap.0).collect(),
        preemption: preempted()
            .map(|spins| (spins[1].began - spins[0].gap.0) + (spins[0].gap.1 - spins[1].ended))
            .collect(),
        migration: migrated
            .map(|spins| (spins[0].gap.1 - spins[1].ended).saturating_sub(resumption))
            .collect(),
    })
}
