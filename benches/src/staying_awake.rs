//! What `idle: awake` leaves to ordinary threads, and how well it keeps CPUs from halting.

use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use dagrt::model::{Idle, Policy};
use dagrt::units::{ms, us};
use dagrt::{BoxError, Runtime, TaskBuilder};

use crate::footprint::{Measure, child, figure_from};
use crate::peers::ours;
use crate::repeats::Repeats;
use crate::report::{Report, Table, Target};
use crate::workload::fork_joins;
use crate::{Options, os};

const DURATION: Duration = ms(1000);

/// A runtime with a fork-join at 1 kHz, whose two branches each do `work`.
fn start(idle: Idle, work: Duration) -> Result<Runtime, BoxError> {
    let runtime = ours::builder(Policy::Global, idle).start()?;
    let task = fork_joins("tick", ms(1), 1, 2, work, Duration::ZERO);
    runtime.force_all([TaskBuilder::from_task(&task).build()?])?;
    Ok(runtime)
}

/// For a child: the percentage of one CPU that it gets while it wants all of it.
pub fn compete() -> f64 {
    os::pin(&os::cpus()[1..]);
    let (start, before) = (Instant::now(), os::thread_cpu_time());
    while start.elapsed() < DURATION {}
    100.0 * (os::thread_cpu_time() - before) as f64 / start.elapsed().as_nanos() as f64
}

/// A session of its own is an autogroup of its own, which the kernel treats like another cgroup.
fn rivals_share(idle: Idle, in_own_session: bool) -> Result<f64, BoxError> {
    let (_runtime, mut rival) = (start(idle, us(10))?, child(Measure::Rival, Policy::Global)?);
    if in_own_session {
        // SAFETY: it makes one system call.
        unsafe { rival.pre_exec(|| Ok(_ = libc::setsid())) };
    }
    figure_from(&mut rival)
}

fn halted_share(idle: Idle) -> Result<f64, BoxError> {
    let _runtime = start(idle, us(500))?;
    let (began, before) = (Instant::now(), os::idle_time());
    std::thread::sleep(DURATION);
    Ok(100.0 * (os::idle_time() - before).div_duration_f64(2 * began.elapsed()))
}

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    type Figure<'a> = &'a dyn Fn() -> Result<f64, BoxError>;
    let rows: [(&str, Figure); 5] = [
        ("CPU that a busy ordinary thread gets beside `sleep`", &|| {
            rivals_share(Idle::Sleep, true)
        }),
        ("The same beside `awake`, in dagrt's group", &|| rivals_share(Idle::Awake, false)),
        ("The same in another group", &|| rivals_share(Idle::Awake, true)),
        ("The same beside a plain `SCHED_IDLE` spinner", &|| {
            os::without_halting(|| rivals_share(Idle::Sleep, true))
        }),
        ("Time halted under `awake`, at 1 kHz and half load", &|| halted_share(Idle::Awake)),
    ];
    let mut figures = rows.map(|_| Repeats::default());
    for _ in 0..options.repeats {
        figures.iter_mut().zip(rows).try_for_each(|(figures, (_, figure))| figures.add(figure))?;
    }
    for ((measure, _), figures) in rows.iter().zip(&figures) {
        report.alone(Table::Awake, measure, "%", figures, Target::None);
    }
    Ok(())
}
