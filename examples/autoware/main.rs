//! The graph of the ROS 2 real-time working group's Autoware reference system, as dagrt tasks.
//!
//! It reports that benchmark's three figures: the latency of the hot path, which leads from the lidars to
//! ObjectCollisionEstimator, dropped samples, and the planner's jitter. It takes no time itself: samples
//! carry their origins. A slower reader passes over some by design, as with the 60 ms Visualizer.

mod graph;
mod message;

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dagrt::analysis::Test;
use dagrt::units::rounded;
use dagrt::{BoxError, Runtime};
use dagrt_examples::{duration, no_failures, print_results};

use graph::System;
use message::Sensor;

fn main() -> Result<(), BoxError> {
    run(duration()?)
}

fn run(duration: Duration) -> Result<(), BoxError> {
    let System { tasks, chains, vehicle, intersection, passed_over } = graph::build()?;
    let runtime =
        Runtime::builder().test(Test::Best).chains(chains).allow_best_effort(true).start()?;
    let tasks = runtime.admit_all(tasks)?;
    std::thread::sleep(duration);
    runtime.shutdown(Duration::from_secs(10))?;
    print_results(&runtime, &tasks);
    no_failures(&runtime, &tasks)?;

    if !vehicle.reader().read().descends_from_every_sensor_but(Sensor::ClusterSettings) {
        return Err(
            "not every sensor has reached the vehicle; run for half a second or more".into()
        );
    }
    if !intersection.reader().read().descends_from(Sensor::ClusterSettings) {
        return Err("no settings reached the intersection".into());
    }
    let nodes = tasks.iter().flat_map(|task| task.task().dag().nodes());
    assert_eq!(nodes.map(|node| node.name()).collect::<HashSet<_>>().len(), 24);

    println!();
    for chain in runtime.chains() {
        let (bounds, ages) = (chain.bounds(), chain.ages());
        assert!(ages.count() > 0);
        println!(
            "{}: proven at most {}; observed min {}, p50 {}, max {} in {} samples",
            bounds.chain().name(),
            rounded(bounds.age().ok_or("a chain has no bound")?),
            rounded(ages.min()),
            rounded(ages.percentile(50.0)),
            rounded(ages.max()),
            ages.count(),
        );
    }
    let starts = tasks[tasks.len() - 1].stats().release_latency().clone();
    println!("planner jitter: at most {} off its 100 ms", rounded(starts.max() - starts.min()));
    println!("releases skipped: {}", tasks.iter().map(|task| task.stats().skipped()).sum::<u64>());
    println!("samples that a slower reader passed over: {}", passed_over.load(Relaxed));
    Ok(())
}

#[test]
fn every_sensors_sample_reaches_the_vehicle_through_24_nodes() {
    let _turn = dagrt_testkit::turn();
    run(dagrt::units::ms(1000)).unwrap();
}
