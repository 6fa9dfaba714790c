use std::fmt::Debug;

use dagrt::channel::{Latest, Queue};
use dagrt::units::{ms, us};
use dagrt::{Replacement, TaskBuilder};
use dagrt_ros2::messages::*;
use dagrt_ros2::{CopyInPlace, Message, Node, Topic};
use dagrt_testkit::eventually;
use serde_json::{Value, json};

use crate::common::{LONG, Peer, best_effort, network_turn, node, stats};

/// ROS 2 has a matrix as one list.
fn flat(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields.into_iter().map(|(name, it)| (name, flat(it))).collect(),
        Value::Array(items) => items
            .into_iter()
            .flat_map(|it| if let Value::Array(row) = it { row } else { vec![flat(it)] })
            .collect(),
        other => other,
    }
}

type Trip = Box<dyn FnOnce(&Node, &mut Peer)>;

/// Opens a topic each way. The result has a message go there and back, and compares each field by the
/// name that rclpy has for it.
fn trip<M: Message>(node: &Node, peer: &mut Peer, fields: Value) -> Trip {
    let [there, back] = ["there", "back"].map(|it| format!("/{it}/{}", M::TYPE));
    let mut received = node.subscribe::<M>(&*there).unwrap().reader();
    let returned = Latest::new("back", M::default()).unwrap();
    node.publish(&*back, &returned).unwrap();
    peer.call(json!(["advertise", there, M::TYPE, "reliable"]));
    peer.call(json!(["subscribe", back, M::TYPE, "reliable"]));
    Box::new(move |node, peer| {
        eventually("they meet", || {
            peer.call(json!(["listeners", there])) != 0
                && peer.call(json!(["publishing_nodes", back])) != json!([])
                && stats(node, &back).peers * stats(node, &there).peers == 1
        });
        let sent = peer.send(&there, fields);
        assert!(received.wait(LONG), "{:?}", stats(node, &there));
        let message = M::clone(&received.read());
        assert!(flat(json!(message)) == sent, "{}: {}", M::TYPE, json!(message));
        returned.writer().unwrap().write(message);
        assert!(peer.hears(&back, |_| true) == sent, "{}", M::TYPE);
    })
}

#[test]
fn every_shipped_message_comes_from_rclpy_and_goes_back_with_each_field_in_its_place() {
    let Some(_turn) = network_turn() else { return };
    let ((node, warnings), mut peer) = (node(), Peer::new());
    let pixels = Vec::from_iter((0..640 * 480 * 3).map(|it: u32| it % 251));
    let picture = json!({"height": 480, "width": 640, "step": 1920, "data": pixels});
    macro_rules! trips {
        ($($name:ident)+) => { [trip::<Image>(&node, &mut peer, picture), $(trip::<$name>(&node, &mut peer, json!({}))),+] };
    }
    let trips = trips!(Time Header Vector3 Point Quaternion Pose Twist PoseWithCovariance
        TwistWithCovariance TwistStamped Odometry Imu LaserScan JointState DiagnosticArray);
    trips.into_iter().for_each(|trip| trip(&node, &mut peer));
    assert_eq!(*warnings.lock().unwrap(), [""; 0]);
}

#[test]
fn a_task_that_a_topic_releases_has_each_message_of_a_queue_published_in_order() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut peer, runtime) = (node(), Peer::new(), best_effort());
    let [there, back] = ["there", "back"].map(|it| Queue::new(it, 64, Time::default()).unwrap());
    node.subscribe_into("there", &there).unwrap();
    node.publish(Topic::reliable("back").depth(64), &back).unwrap();
    let mut task = TaskBuilder::new("echo", ms(5));
    task.release_on(&there).subtask("n", us(500)).reads(&there).writes(&back).run(
        |_, all, _, mut back| {
            all.iter().for_each(|it| _ = back.push(*it));
        },
    );
    runtime.admit(task.build().unwrap()).unwrap();
    peer.feed::<Time>(&node, "/there", "reliable");
    peer.listen::<Time>(&node, "/back", "reliable");

    (0..50).for_each(|sec| _ = peer.send("/there", json!({"sec": sec})));
    (0..50).for_each(|sec| assert_eq!(peer.hears("/back", |_| true)["sec"], sec));
    eventually("all are counted", || node.topics().iter().all(|it| it.passed == 50));
    assert!(node.topics().iter().all(|it| it.lost + it.dropped == 0));
}

#[test]
fn an_output_is_published_through_a_replacement_unless_it_outgrows_its_room() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut peer, runtime) = (node(), Peer::new(), best_effort());
    let named = |name: &str| Header { frame_id: name.into(), ..Header::default() };
    let version = |name| {
        let mut task = TaskBuilder::new("t", ms(10));
        let header = task.subtask("n", us(100)).output(named(name)).run(|_, (), _| {});
        node.publish_output("out", &mut task, &header, us(100), named("eight ch")).unwrap();
        task.build().unwrap()
    };
    runtime.admit(version("first")).unwrap();
    peer.listen::<Header>(&node, "/out", "reliable");
    peer.hears("/out", |it| it["frame_id"] == "first");
    runtime.replace(Replacement::new().swap(version("far too long"))).unwrap();
    eventually("it is counted", || stats(&node, "/out").oversized > 1);
    runtime.replace(Replacement::new().swap(version("the last"))).unwrap();
    assert_eq!(peer.hears("/out", |it| it["frame_id"] != "first")["frame_id"], "the last");
    assert_eq!(node.topics().len(), 1);
}

#[test]
fn a_copy_in_place_is_whole_or_says_that_it_is_not() {
    fn check<M: CopyInPlace + Clone + Debug + Default + PartialEq>(full: M) {
        let mut room = full.clone();
        assert!(room.copy_in_place(&M::default()) && room == M::default());
        assert!(room.copy_in_place(&full) && room == full);
        assert!(!M::default().copy_in_place(&full));
    }
    let header = Header { stamp: Time { sec: 1, nanosec: 2 }, frame_id: "f".into() };
    check(Odometry { header: header.clone(), child_frame_id: "c".into(), ..Odometry::default() });
    check(LaserScan { range_max: 3.0, ranges: vec![1.0; 9], ..LaserScan::default() });
    check(Image { header, step: 3, data: vec![1; 9], ..Image::default() });
    let joints = |names: &[&str]| JointState {
        name: names.iter().map(|&it| it.into()).collect(),
        ..JointState::default()
    };
    let mut room = joints(&["elbow", "wrist"]);
    assert!(room.copy_in_place(&joints(&["a", "b"])) && room == joints(&["a", "b"]));
    assert!(!room.copy_in_place(&joints(&["a"])) && room.name.len() == 2);
}
