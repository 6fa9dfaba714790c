//! A node that drives ahead until its laser sees an obstacle, or falls silent.
//!
//! `cargo run --release -p dagrt-ros2 --example obstacle-stop -- 30s`

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dagrt::analysis::Test;
use dagrt::channel::Latest;
use dagrt::model::{Arrivals, Chain};
use dagrt::units::{self, ms, rounded, us};
use dagrt::{BoundTask, BoxError, Runtime, TaskBuilder};
use dagrt_ros2::messages::{LaserScan, Twist};
use dagrt_ros2::{Node, Topic, TopicStats};
use signal_hook::consts::{SIGINT, SIGTERM};

/// In metres.
const CLEARANCE: f32 = 0.5;
/// In metres a second.
const SPEED: f64 = 0.2;
/// How old a scan may be before the laser counts as silent.
const SILENCE: Duration = Duration::from_millis(500);

fn tasks(scans: &Latest<LaserScan>, commands: &Latest<Twist>) -> Result<[BoundTask; 2], BoxError> {
    let is_clear = Latest::new("is-clear", false)?;

    // However fast scans come, this is released about once in 10 ms at most, and reads the latest.
    let mut detect = TaskBuilder::new("detect", ms(10));
    detect.release_on(scans);
    detect.subtask("look", ms(1)).reads(scans).writes(&is_clear).run(|_, scan, _, mut is_clear| {
        *is_clear = scan.valid_ranges().all(|range| range >= CLEARANCE);
    });

    // The clock releases this one, so that it also acts when no scan comes.
    let mut drive = TaskBuilder::new("drive", ms(20));
    let steer = drive.subtask("steer", us(500)).reads(&is_clear).writes(commands);
    steer.run(|job, is_clear, _, mut command| {
        let is_recent = is_clear.origin().is_some_and(|arrival| job.release() < arrival + SILENCE);
        *command = Twist::default();
        command.linear.x = if *is_clear && is_recent { SPEED } else { 0.0 };
    });
    Ok([detect.build()?, drive.build()?])
}

/// Drives until `is_over`, and prints how it went.
pub fn run(node: &Node, mut is_over: impl FnMut() -> bool) -> Result<(), BoxError> {
    let scans = node.subscribe::<LaserScan>(Topic::sensor_data("scan"))?;
    let commands = Latest::new("commands", Twist::default())?;
    node.publish("cmd_vel", &commands)?;

    // What is taken on trust: a scan comes every 200 ms, and is in its channel 5 ms after its arrival.
    let arrivals = Arrivals::new("scan", ms(5))?.with_longest_gap(ms(200))?;
    let chain = Chain::new("scan-to-command", ["detect", "drive"])?.with_arrivals(arrivals);
    let runtime = Arc::new(Runtime::builder().test(Test::Best).allow_best_effort(true).start()?);
    let handles = runtime.admit_all(tasks(&scans, &commands)?)?;
    let chain = runtime.add_chain(chain)?;
    node.diagnose(&runtime)?;
    runtime.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    println!("{} is running, {}", node.name(), runtime.mode());
    while !is_over() {
        std::thread::sleep(ms(20));
    }
    runtime.shutdown(ms(1000))?;
    commands.writer()?.write(Twist::default());

    let bound = |time: Option<Duration>| time.map_or("none".into(), rounded);
    for task in handles {
        let (name, stats) = (task.task().name(), task.stats());
        let (worst, bound) = (rounded(stats.response().max()), bound(task.response_bound()));
        println!(
            "{name}: {} of {} missed, worst response {worst}, bound {bound}",
            stats.misses(),
            stats.jobs()
        );
    }
    let (oldest, bound) = (rounded(chain.ages().max()), bound(chain.bounds().age()));
    println!("oldest scan behind a command: {oldest}, bound {bound} while scans keep coming");
    for TopicStats { name, passed, dropped, lost, malformed, oversized, .. } in node.topics() {
        println!(
            "{name}: {passed} passed, {dropped} replaced unread, {lost} lost, {} refused",
            malformed + oversized
        );
    }
    Ok(())
}

/// Runs for as long as the first argument says, or else until it is interrupted.
fn run_as_told() -> Result<(), BoxError> {
    let first = dagrt_ros2::own_arguments().into_iter().next();
    let duration = first.map(|it| units::parse(&it.to_string_lossy())).transpose()?;
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_interrupted.clone())?;
    }
    let (node, start) = (Node::new("obstacle_stop")?, Instant::now());
    run(&node, || is_interrupted.load(Relaxed) || duration.is_some_and(|it| start.elapsed() >= it))
}

fn main() -> ExitCode {
    run_as_told()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
