//! Measuring the executor's costs from inside subtasks, with small sets that provoke one each.
//!
//! Each cost is a difference of the times that [spinning](super::spinning) subtasks note, so nothing
//! that the executor or the kernel does between two subtasks goes uncounted.
//!
//! The runtimes count no overheads, so none prepares a release in advance, even if it stays awake.
//! The figures have to hold without that: a triggered task and a nearly full core never get it.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use dagrt::analysis::Overheads;
use dagrt::model::{Cores, Idle, Policy};
use dagrt::trace::Recorder;
use dagrt::units::us;
use dagrt::{BoundTask, Runtime};

use super::launch;
use super::spinning::{PERIOD, Shape, Spin, SpinningTask};
use crate::output::TimeBar;
use crate::process::{Failure, Interrupt};

/// What the budget check tolerates beyond a WCET, which the dispatch overhead has to cover. For a
/// subtask that pays only a continuation it is at most half of that.
const TOLERATED: Duration = Duration::from_micros(10);
/// When the second task of a pair is released: well after the first has begun.
const LATER: Duration = Duration::from_micros(300);
/// A chain, in microseconds. The budget timer has to be moved for the last subtask, and for no other.
const CHAIN: [u64; 5] = [0, 0, 0, 250, 1000];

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
    /// The longest in a chain from the end of a short subtask to the start of the next, and as much
    /// again up to [`TOLERATED`].
    pub continuation: Samples,
    /// The same time where the budget timer is moved in between, and [`TOLERATED`].
    pub timer_move: Samples,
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

struct Runner<'a> {
    priority: Option<u8>,
    idle: Idle,
    rounds: usize,
    interrupt: &'a Interrupt,
    bar: TimeBar,
    began: Instant,
}

impl Runner<'_> {
    /// Half of the rounds under each policy, since a file's overheads serve both.
    fn run_both(&self, cpus: &[usize], set: &[SpinningTask]) -> Result<Vec<Vec<Spin>>, Failure> {
        let half = |policy| self.run(cpus, policy, self.rounds.div_ceil(2), set);
        Ok([half(Policy::Global)?, half(Policy::Lanes)?].concat())
    }

    /// Returns the spins of all subtasks, for each round in which all ran.
    fn run(
        &self,
        cpus: &[usize],
        policy: Policy,
        rounds: usize,
        set: &[SpinningTask],
    ) -> Result<Vec<Vec<Spin>>, Failure> {
        let mut spins = Vec::new();
        let tasks =
            set.iter().enumerate().map(|(name, each)| each.build(name, policy, rounds, &mut spins));
        let tasks: Vec<BoundTask> = tasks.collect::<Result<_, _>>().map_err(Failure::host)?;
        // Traced, as `dagrt run` is.
        let recorder = Recorder::with_capacity(0);
        let builder = Runtime::builder()
            .cores(Cores::Ids(cpus.into()))
            .policy(policy)
            .idle(self.idle)
            .overheads(Overheads::ZERO)
            .record(&recorder);
        let builder = self.priority.into_iter().fold(builder, dagrt::RuntimeBuilder::priority);
        let runtime = builder.start().map_err(Failure::host)?;
        for handle in runtime.force_all(tasks).map_err(launch::failure)? {
            while !self.interrupt.is_requested() && !handle.wait(Duration::ZERO) {
                std::thread::sleep(Duration::from_millis(20));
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
        Ok((0..rounds)
            .filter_map(|round| spins.iter().map(|spins| spins[round]).collect())
            .collect())
    }
}

/// Takes about `duration`, in real-time mode.
pub fn measure(
    cpus: &[usize],
    priority: Option<u8>,
    idle: Idle,
    duration: Duration,
    interrupt: &Interrupt,
) -> Result<Costs, Failure> {
    let sets = if cpus.len() > 1 { 6 } else { 5 };
    let rounds = (duration / sets).div_duration_f64(PERIOD) as usize;
    let bar = TimeBar::new("calibrating", Some(duration));
    let runner = Runner { priority, idle, rounds, interrupt, bar, began: Instant::now() };
    let (at_once, urgent) = (Duration::ZERO, us(1000));

    // Each successor holds its core for so long that every other one needs a core of its own.
    let lengths = std::iter::once(us(150)).chain(cpus.iter().map(|_| us(400))).collect();
    let forks = runner.run_both(cpus, &[SpinningTask::shaped(Shape::Fork, lengths)])?;
    let last_start =
        |spins: &Vec<Spin>| spins[1..].iter().map(|spin| spin.began - spins[0].ended).max();

    let chains =
        runner.run_both(cpus, &[SpinningTask::shaped(Shape::Chain, CHAIN.map(us).into())])?;
    let turn_before = |spins: &[Spin], index: usize| spins[index].began - spins[index - 1].ended;
    let last = CHAIN.len() - 1;
    let longest_turn = |spins: &Vec<Spin>| (1..last).map(|index| turn_before(spins, index)).max();

    let victim = |length| SpinningTask::new(at_once, PERIOD, length);
    let pairs = runner
        .run_both(&cpus[..1], &[victim(us(600)), SpinningTask::new(LATER, PERIOD, at_once)])?;
    let interrupted =
        pairs.iter().filter(|spins| (spins[0].began..spins[0].ended).contains(&spins[1].release));

    let pairs = runner
        .run_both(&cpus[..1], &[victim(us(800)), SpinningTask::new(LATER, urgent, us(100))])?;
    let preempted = || pairs.iter().filter(|spins| spins[0].was_off_core_at(spins[1].began));
    let resumption: Samples = preempted().map(|spins| spins[0].gap.1 - spins[1].ended).collect();
    let resumption = resumption.percentile(50.0).unwrap_or_default();

    // The victim's core is taken for longer than the other one stays busy.
    let trio = [
        victim(us(1100)),
        SpinningTask::new(at_once, urgent, us(600)),
        SpinningTask::new(LATER, urgent, us(800)),
    ];
    let trios = if cpus.len() > 1 {
        runner.run(&cpus[..2], Policy::Global, rounds, &trio)?
    } else {
        Vec::new()
    };
    let migrated = trios.iter().filter(|spins| {
        spins[0].was_off_core_at(spins[1].ended)
            && (spins[2].began..spins[2].ended).contains(&spins[1].ended)
    });

    let isolated = SpinningTask::shaped(Shape::HandOff, vec![at_once; 2]);
    let hand_offs = runner.run(cpus, Policy::Global, rounds, &[isolated])?;

    Ok(Costs {
        hand_off: hand_offs.iter().map(|spins| spins[1].began - spins[0].ended).collect(),
        start: forks.iter().filter_map(last_start).map(|time| time + TOLERATED).collect(),
        continuation: chains
            .iter()
            .filter_map(longest_turn)
            .map(|time| time + time.min(TOLERATED))
            .collect(),
        timer_move: chains.iter().map(|spins| turn_before(spins, last) + TOLERATED).collect(),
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
