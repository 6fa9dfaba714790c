//! How evenly a control loop runs beside a heavy callback and a flooded topic.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use dagrt::analysis::Test;
use dagrt::channel::Queue;
use dagrt::model::{Cores, Idle};
use dagrt::units::{ms, us};
use dagrt::{BoxError, Runtime, TaskBuilder};
use dagrt_ros2::Topic;
use dagrt_ros2::messages::{LaserScan, Twist};

use crate::repeats::{Repeats, percentile};
use crate::report::{Report, Table};
use crate::{Options, os};

const PERIOD: Duration = Duration::from_millis(10);
const HEAVY: Duration = Duration::from_millis(30);
const RUN: Duration = Duration::from_secs(5);
const EXECUTORS: [&str; 2] = ["SingleThreadedExecutor", "MultiThreadedExecutor"];

fn python() -> Result<Command, BoxError> {
    let mut command = dagrt_testkit::rclpy().ok_or("run .ci/ros first")?;
    command.arg(dagrt_testkit::workspace().join("benches/src/ros2/node.py"));
    Ok(command)
}

/// A process that publishes scans as fast as it can.
struct Flood(Child);

impl Drop for Flood {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// One run: when each control step began, in seconds, and how many scans a second were taken in.
struct Run {
    starts: Vec<f64>,
    scans: f64,
}

impl Run {
    /// How far the time from one step to the next is from the period, in microseconds.
    fn jitter(&self, percent: f64) -> f64 {
        let each =
            self.starts.windows(2).map(|it| (it[1] - it[0] - PERIOD.as_secs_f64()).abs() * 1e6);
        percentile(&Vec::from_iter(each), percent)
    }
}

/// Also returns how many releases were missed or skipped.
fn ours(idle: Idle) -> Result<(Run, u64), BoxError> {
    let node = super::node()?;
    let scans = node.subscribe::<LaserScan>(Topic::sensor_data("scan"))?;
    let starts = Queue::new("starts", 4096, Instant::now())?;

    let mut control = TaskBuilder::new("control", PERIOD);
    let step = control.subtask("step", us(500)).output(Twist::default()).writes(&starts);
    let command = step.run(|_, (), _, mut starts| _ = starts.push(Instant::now()));
    node.publish_output("cmd_vel", &mut control, &command, us(100), Twist::default())?;
    let mut heavy = TaskBuilder::new("heavy", ms(100));
    heavy.subtask("work", HEAVY + ms(3)).run(|_, (), _| {
        let end = os::thread_cpu_time() + HEAVY.as_nanos() as u64;
        while os::thread_cpu_time() < end {}
    });
    let mut scan = TaskBuilder::new("scan", ms(5));
    let nearest = scan.release_on(&scans).subtask("nearest", us(300)).reads(&scans).output(0.0);
    nearest.run(|_, scan, nearest| *nearest = scan.ranges.iter().copied().fold(f32::MAX, f32::min));

    if !scans.reader().wait(ms(30_000)) {
        return Err("the flood never came".into());
    }
    let runtime = Runtime::builder().cores(Cores::Count(2)).test(Test::Best).idle(idle).start()?;
    let tasks = runtime.admit_all([control.build()?, heavy.build()?, scan.build()?])?;
    let before = scans.written();
    std::thread::sleep(RUN);
    let rate = (scans.written() - before) as f64 / RUN.as_secs_f64();
    runtime.shutdown(ms(1000))?;
    let since = |it: &Instant| it.duration_since(runtime.epoch()).as_secs_f64();
    let starts = starts.reader()?.read(|all| all.iter().map(|it| since(&it)).collect());
    Ok((
        Run { starts, scans: rate },
        tasks.iter().map(|it| it.stats().misses() + it.stats().skipped()).sum(),
    ))
}

fn rclpy(executor: &str, priority: i32) -> Result<Run, BoxError> {
    let times = [PERIOD, HEAVY, RUN].map(|it| it.as_secs_f64().to_string());
    let output = python()?
        .args([executor, &priority.to_string()])
        .args(times)
        .stderr(Stdio::inherit())
        .output()?;
    let (starts, scans): (_, f64) = serde_json::from_slice(&output.stdout)?;
    Ok(Run { starts, scans: scans / RUN.as_secs_f64() })
}

/// The figures of one way to run the node.
#[derive(Default)]
struct Figures {
    p50: Repeats,
    p99: Repeats,
    scans: Repeats,
}

impl Figures {
    fn add(&mut self, run: impl FnOnce() -> Result<Run, BoxError>) -> Result<(), BoxError> {
        let run = self.p99.steal.during(run)?;
        self.p50.figures.push(run.jitter(50.0));
        self.p99.figures.push(run.jitter(99.0));
        self.scans.figures.push(run.scans);
        Ok(())
    }
}

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let _flood = Flood(python()?.arg("flood").stdin(Stdio::piped()).spawn()?);
    let peers = EXECUTORS.map(|it| [(it, 0), (it, os::PRIORITY)]).concat();
    let (mut own, mut misses) = (Figures::default(), Repeats::default());
    let mut theirs = Vec::from_iter(peers.iter().map(|_| Figures::default()));
    for _ in 0..options.repeats {
        own.add(|| {
            let (run, missed) = ours(options.idle.unwrap_or_default())?;
            misses.figures.push(missed as f64);
            Ok(run)
        })?;
        for (&(executor, priority), figures) in peers.iter().zip(&mut theirs) {
            figures.add(|| rclpy(executor, priority))?;
        }
    }
    let columns = [
        "Node",
        "Jitter, p50",
        "Jitter, p99",
        "dagrt's p99 to that",
        "Scans a second",
        "Misses",
        "Steal",
    ];
    let mut row = |name: String, it: &Figures, ratio: String, misses: String| {
        let (p50, p99, steal) = (it.p50.text(" us"), it.p99.text(" us"), it.p99.steal.text());
        report.row(
            Table::Ros2Jitter,
            &columns,
            vec![name, p50, p99, ratio, it.scans.text(""), misses, steal],
        );
    };
    row("dagrt".into(), &own, String::new(), misses.text(""));
    for ((executor, priority), figures) in peers.into_iter().zip(&theirs) {
        let name = format!("rclpy, {executor}{}", if priority > 0 { ", FIFO" } else { "" });
        row(name, figures, own.p99.over(&figures.p99).text("x"), String::new());
    }
    Ok(())
}
