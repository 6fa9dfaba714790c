//! What the bridge leaves to the real-time side. It counts allocations and locks memory for the whole
//! process, so it has a binary to itself.

#[expect(dead_code, reason = "the other tests use the rest")]
#[path = "ros/common.rs"]
mod common;

use std::sync::Arc;

use dagrt::analysis::Test;
use dagrt::model::{Arrivals, Chain};
use dagrt::units::ms;
use dagrt::{Runtime, TaskBuilder};
use dagrt_ros2::Topic;
use dagrt_ros2::messages::{JointState, LaserScan};
use dagrt_testkit::{Counting, eventually, realtime_turn};
use serde_json::json;

use common::{LONG, Peer, builder, in_network, stats};

#[global_allocator]
static ALLOCATOR: Counting = Counting::new();

/// Of each thread whose name begins so.
fn policies(prefix: &str) -> Vec<i32> {
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let is_named = |it: &std::fs::DirEntry| {
        std::fs::read_to_string(it.path().join("comm")).is_ok_and(|name| name.starts_with(prefix))
    };
    let ids = threads.filter(is_named).map(|it| it.file_name().to_str().unwrap().parse().unwrap());
    // SAFETY: the call takes no pointer.
    ids.map(|id| unsafe { libc::sched_getscheduler(id) }).collect()
}

#[test]
fn under_a_flood_and_peers_that_come_and_go_no_worker_allocates_and_the_guarantee_stays() {
    let Some(_turn) = in_network(realtime_turn) else { return };
    let (node, scans, mut task) = std::thread::spawn(|| {
        // SAFETY: the call only reads the parameter.
        assert_eq!(0, unsafe {
            libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 90 })
        });
        let node = builder().on_warning(|_| ()).start().unwrap();
        let scans =
            node.subscribe::<LaserScan>(Topic::sensor_data("scan").most_bytes(8000)).unwrap();
        (node, scans, TaskBuilder::new("t", ms(5)))
    })
    .join()
    .unwrap();
    let room =
        JointState { name: vec!["elbow".into()], position: vec![0.0], ..JointState::default() };
    let look = task.release_on(&scans).subtask("look", ms(1)).reads(&scans).output(room.clone());
    let joints = look.run(|job, scan, joints| {
        joints.position[0] = scan.ranges.len() as f64;
        joints.name[0].clear();
        joints.name[0].push_str(&"elbow"[..job.number() as usize % 6]);
    });
    node.publish_output("joints", &mut task, &joints, ms(1), room).unwrap();
    let runtime = Arc::new(Runtime::builder().test(Test::Best).start().unwrap());
    let task = runtime.admit(task.build().unwrap()).unwrap();
    let chain =
        Chain::new("c", ["t"]).unwrap().with_arrivals(Arrivals::new("scan", ms(5)).unwrap());
    let chain = runtime.add_chain(chain).unwrap();
    node.diagnose(&runtime).unwrap();

    ALLOCATOR.watch(true);
    for length in [1000, 4000, 10] {
        let (mut peer, before) =
            (Peer::new(), (task.stats().jobs(), stats(&node, "/scan").oversized));
        peer.feed::<LaserScan>(&node, "/scan", "best-effort");
        peer.listen::<JointState>(&node, "/joints", "reliable");
        peer.call(json!(["flood", "/scan", {"ranges": vec![1.0; length]}]));
        if length > 2000 {
            // These can come faster than DDS can read them.
            eventually("they are too large", || {
                assert!(ALLOCATOR.live_bytes() < 2 << 30);
                stats(&node, "/scan").oversized > before.1 + 500
            });
        } else {
            peer.hears("/joints", |it| it["position"][0] == length as f64);
            eventually("dag-jobs run", || task.stats().jobs() > before.0 + 100);
        }
    }
    let calls = ALLOCATOR.real_time_calls();
    assert!(runtime.is_guaranteed() && runtime.host_changes() == 0);
    assert_eq!(
        [policies("ros2-"), policies("RustDDS")],
        [vec![libc::SCHED_OTHER; 5], vec![libc::SCHED_OTHER; 2]]
    );
    runtime.shutdown(LONG).unwrap();
    assert_eq!((calls, task.stats().failures(), stats(&node, "/joints").oversized), (0, 0, 0));
    assert!(chain.ages().count() >= 200 && stats(&node, "/scan").dropped > 0);
}
