use dagrt_ros2::Message;
use dagrt_ros2::messages::{LaserScan, Twist};
use dagrt_testkit::{Count, eventually, in_own_process, keep_to_loopback};
use serde_json::{Value, json};

use crate::common::{Peer, network_turn, node};

#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/obstacle_stop.rs"]
mod obstacle_stop;

fn speed(command: &Value) -> f64 {
    command["linear"]["x"].as_f64().unwrap()
}

/// Scans until the command is as expected.
fn scan_until(peer: &mut Peer, ranges: Value, is_moving: bool) {
    eventually("it follows", || {
        peer.send("/scan", json!({"range_min": 0.1, "range_max": 9.0, "ranges": ranges}));
        (speed(&peer.hears("/cmd_vel", |_| true)) > 0.0) == is_moving
    });
}

#[test]
fn obstacle_stop_drives_only_while_scans_come_and_are_clear() {
    // It locks its process's memory.
    in_own_process(network_turn, || {
        keep_to_loopback().unwrap();
        let ((node, _), mut peer, is_over) = (node(), Peer::new(), Count::new());
        let running = std::thread::spawn(move || obstacle_stop::run(&node, || is_over.get() > 0));
        peer.call(json!(["advertise", "/scan", LaserScan::TYPE, "best-effort"]));
        peer.call(json!(["subscribe", "/cmd_vel", Twist::TYPE, "reliable"]));
        assert_eq!(speed(&peer.hears("/cmd_vel", |_| true)), 0.0);

        scan_until(&mut peer, json!([0.0, 0.5, 0.05, 20.0]), true);
        scan_until(&mut peer, json!([3.0, 0.49]), false);
        scan_until(&mut peer, json!([3.0]), true);
        peer.hears("/cmd_vel", |it| speed(it) == 0.0);
        scan_until(&mut peer, json!([3.0]), true);
        is_over.raise();
        peer.hears("/cmd_vel", |it| speed(it) == 0.0);
        running.join().unwrap().unwrap();
    });
}
