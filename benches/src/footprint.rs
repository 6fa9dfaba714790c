//! Idle CPU and memory. Each is measured in a process of its own, free of the peers' threads.

use std::process::Command;
use std::time::Instant;

use clap::ValueEnum;
use dagrt::model::{Idle, Policy};
use dagrt::trace::Recorder;
use dagrt::units::{ms, us};
use dagrt::{BoxError, Runtime, TaskBuilder};

use crate::peers::ours;
use crate::repeats::Repeats;
use crate::report::{Report, Table, Target};
use crate::workload::fork_joins;
use crate::{Options, command, os, staying_awake};

/// Chains need the same threads however long they are. So what the long ones take beyond the short
/// ones is what their further subtasks take.
const CHAINS: usize = 10;
const SHORT: usize = 20;
const LONG: usize = 1020;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Measure {
    Cpu,
    Locked,
    ShortChains,
    LongChains,
    Rival,
}

pub fn child(measure: Measure, policy: Policy) -> Result<Command, BoxError> {
    let name = measure.to_possible_value().ok_or("the measure has no name")?;
    let mut child = Command::new(std::env::current_exe()?);
    child.args(["--in-child", name.get_name(), "--policy", policy.name()]);
    Ok(child)
}

pub fn figure_from(child: &mut Command) -> Result<f64, BoxError> {
    Ok(command::json(child)?.as_f64().ok_or("the child gave no figure")?)
}

fn measure(measure: Measure, policy: Policy, repeats: usize) -> Result<Repeats, BoxError> {
    let (mut child, mut figures) = (child(measure, policy)?, Repeats::default());
    (0..repeats).try_for_each(|_| figures.add(|| figure_from(&mut child)))?;
    Ok(figures)
}

pub fn memory(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    for policy in options.policies() {
        let measure = |what| measure(what, policy, options.repeats);
        let (short, long) = (measure(Measure::ShortChains)?, measure(Measure::LongChains)?);
        let further = (CHAINS * (LONG - SHORT)) as f64;
        let each = long.with(&short, |long, short| (long - short) / further / 1e3);
        let name = format!("Memory for each subtask, threads aside, {policy}");
        report.alone(Table::Targets, &name, " kB", &each, Target::AtMost(3.0));

        let locked = measure(Measure::Locked)?.map(|bytes| bytes / 1e6);
        let name = format!("Locked memory for 100 tasks of 20 subtasks, {policy}");
        report.alone(Table::Costs, &name, " MB", &locked, Target::AtMost(128.0));
    }
    Ok(())
}

pub fn idle_cpu(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    for policy in options.policies() {
        let name = format!("CPU time with one empty 100 Hz task, of one core, `sleep`, {policy}");
        let share = measure(Measure::Cpu, policy, options.repeats)?;
        report.alone(Table::Costs, &name, "%", &share, Target::AtMost(1.0));
    }
    Ok(())
}

pub fn in_child(measure: Measure, policy: Policy) -> Result<f64, BoxError> {
    let builder = ours::builder(policy, Idle::Sleep);
    match measure {
        Measure::Cpu => {
            let runtime = builder.start()?;
            let mut task = TaskBuilder::new("tick", ms(10));
            task.subtask("nothing", us(100)).run(|_, (), _| {});
            runtime.admit(task.build()?)?;
            let (start, before) = (Instant::now(), os::process_cpu_time());
            std::thread::sleep(ms(1000));
            Ok(100.0 * (os::process_cpu_time() - before) as f64 / start.elapsed().as_nanos() as f64)
        }
        Measure::Rival => Ok(staying_awake::compete()),
        // What counts against RLIMIT_MEMLOCK, guard pages included.
        Measure::Locked => bytes_with(&builder.start()?, 100, (1, 18), "VmLck:"),
        Measure::ShortChains | Measure::LongChains => {
            let length = if matches!(measure, Measure::LongChains) { LONG } else { SHORT };
            // Recorded, as under the command.
            let runtime = builder.record(&Recorder::with_capacity(0)).start()?;
            bytes_with(&runtime, CHAINS, (length - 1, 0), "RssAnon:")
        }
    }
}

/// A field of the process's status, once `count` tasks have been running for a while.
fn bytes_with(
    runtime: &Runtime,
    count: usize,
    (stages, width): (usize, usize),
    field: &str,
) -> Result<f64, BoxError> {
    let task = |index: usize| {
        let task = fork_joins(&index.to_string(), ms(1000), stages, width, us(10), us(10));
        TaskBuilder::from_task(&task).build()
    };
    runtime.admit_all((0..count).map(task).collect::<Result<Vec<_>, _>>()?)?;
    std::thread::sleep(ms(200));
    let status = std::fs::read_to_string("/proc/self/status")?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB"));
    Ok(size.ok_or(format!("no {field}"))?.parse::<f64>()? * 1024.0)
}
