//! From a release to the first instruction of its subtask, beside cyclictest.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use dagrt::model::{Idle, Policy};
use dagrt::units::{ms, us};
use dagrt::{BoxError, TaskBuilder};

use crate::peers::ours;
use crate::repeats::{Repeats, percentile};
use crate::report::{Report, Table, Target};
use crate::{Options, os};

const SAMPLES: usize = 1500;
const PERCENTS: [f64; 2] = [50.0, 99.0];

/// The way to idle, whether the release must preempt, and the most for each of [`PERCENTS`] as a
/// ratio to cyclictest.
const CASES: [(Idle, bool, [Option<f64>; 2]); 4] = [
    (Idle::Awake, false, [Some(0.1), Some(0.5)]),
    (Idle::Awake, true, [Some(1.0), Some(1.5)]),
    (Idle::Sleep, false, [Some(1.0), None]),
    (Idle::Sleep, true, [None, None]),
];

/// Each of [`PERCENTS`], in microseconds.
#[derive(Clone, Default)]
struct Latencies([Repeats; 2]);

impl Latencies {
    fn add(&mut self, run: impl FnOnce() -> Result<Vec<f64>, BoxError>) -> Result<(), BoxError> {
        let mut steal = self.0[0].steal;
        let samples = steal.during(run)?;
        for (repeats, percent) in self.0.iter_mut().zip(PERCENTS) {
            repeats.figures.push(percentile(&samples, percent) / 1000.0);
            repeats.steal = steal;
        }
        Ok(())
    }
}

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    for idle in [Idle::Awake, Idle::Sleep] {
        if options.idle.is_none_or(|chosen| chosen == idle) {
            compare(idle, options, report)?;
        }
    }
    Ok(())
}

fn compare(idle: Idle, options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let mut rows = Vec::new();
    for (_, preempts, targets) in CASES.into_iter().filter(|case| case.0 == idle) {
        let row = |policy| (preempts, policy, targets, Latencies::default());
        rows.extend(options.policies().into_iter().map(row));
    }
    let mut theirs = Latencies::default();
    for repeat in 0..options.repeats {
        theirs.add(|| cyclictest(os::cpus()[repeat % 2], idle))?;
        for (preempts, policy, _, ours) in &mut rows {
            ours.add(|| dagrt(*policy, idle, *preempts))?;
        }
    }
    let peer = if idle == Idle::Awake { "cyclictest" } else { "`cyclictest --default-system`" };
    for (preempts, policy, targets, ours) in rows {
        let release = if preempts { "that must preempt" } else { "on an idle core" };
        for (index, most) in targets.into_iter().enumerate() {
            let measure = format!("Release {release}, `{idle}`, {policy}, p{}", PERCENTS[index]);
            let (table, target) = match most {
                Some(most) => (Table::Targets, Target::AtMost(most)),
                None => (Table::OtherPeers, Target::None),
            };
            report.against(
                table,
                &measure,
                " us",
                &ours.0[index],
                (peer, &theirs.0[index]),
                target,
            );
        }
    }
    Ok(())
}

/// By default it keeps all CPUs out of their idle states while it runs, through
/// `/dev/cpu_dma_latency`. With `--default-system` it leaves them to halt, as `sleep` does.
fn cyclictest(cpu: usize, idle: Idle) -> Result<Vec<f64>, BoxError> {
    let mut command = Command::new("cyclictest");
    command.args((idle == Idle::Sleep).then_some("--default-system"));
    let options = format!("-m -N -i 1000 -p {} -a {cpu} -t 1 -l {SAMPLES} -v", os::PRIORITY);
    let output = command.args(options.split(' ')).output();
    let output =
        output.map_err(|error| format!("cyclictest, from rt-tests, did not start: {error}"))?;
    let (text, errors) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    // Each line is `thread: cycle: latency`.
    let latency = |line: &str| line.split(':').nth(2)?.trim().parse().ok();
    let samples: Vec<f64> = text.lines().filter_map(latency).collect();
    if samples.len() < SAMPLES * 9 / 10 {
        return Err(format!("cyclictest failed: {errors}").into());
    }
    // It only warns if it cannot, and would then be an easier peer than the table says.
    if idle == Idle::Awake && !text.contains("/dev/cpu_dma_latency set to 0us") {
        return Err(format!("cyclictest did not hold /dev/cpu_dma_latency: {errors}").into());
    }
    Ok(samples)
}

/// With `must_preempt`, only releases that find both cores running another task count.
fn dagrt(policy: Policy, idle: Idle, must_preempt: bool) -> Result<Vec<f64>, BoxError> {
    let samples: Arc<[AtomicU64]> = (0..SAMPLES).map(|_| AtomicU64::new(0)).collect();
    let [taken, spinning] = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));

    let mut fast = TaskBuilder::new("fast", ms(1));
    let (into, count, busy_cores) = (samples.clone(), taken.clone(), spinning.clone());
    fast.subtask("stamp", us(5)).run(move |job, (), _| {
        let latency = (Instant::now() - job.release()).as_nanos() as u64;
        if !must_preempt || busy_cores.load(Relaxed) == 2 {
            into.get(count.fetch_add(1, Relaxed)).inspect(|sample| sample.store(latency, Relaxed));
        }
    });
    let mut tasks = vec![fast.build()?];
    for core in (0..2).filter(|_| must_preempt) {
        let (mut slow, spinning) =
            (TaskBuilder::new(format!("slow{core}"), ms(100)), spinning.clone());
        if policy == Policy::Lanes {
            slow.core(core);
        }
        slow.offset(us(500)).subtask("spin", ms(75)).run(move |job, (), _| {
            spinning.fetch_add(1, Relaxed);
            let end = job.release() + ms(70);
            while Instant::now() < end {}
            spinning.fetch_sub(1, Relaxed);
        });
        tasks.push(slow.build()?);
    }

    let runtime = ours::builder(policy, idle).start()?;
    runtime.force_all(tasks)?;
    let start = Instant::now();
    while taken.load(Relaxed) < SAMPLES {
        if start.elapsed() > ms(10) * SAMPLES as u32 {
            return Err(format!("under {policy}, too few releases could be counted").into());
        }
        std::thread::sleep(ms(100));
    }
    runtime.shutdown(ours::PATIENCE)?;
    Ok(samples.iter().map(|sample| sample.load(Relaxed) as f64).collect())
}
