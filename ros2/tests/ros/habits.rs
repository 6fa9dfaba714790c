use dagrt::channel::{Latest, Queue};
use dagrt_ros2::messages::{Header, Time, Twist};
use dagrt_ros2::{Error, Message, Node, Topic};
use dagrt_testkit::{eventually, in_own_process, keep_to_loopback};
use serde_json::json;

use crate::common::{LONG, Peer, builder, network_turn, node, stats};

#[test]
fn rclpy_sees_the_node_and_its_topic_under_the_names_that_the_command_line_gives() {
    let Some(_turn) = network_turn() else { return };
    let line = "5s --ros-args -r __ns:=/left -r __node:=wheel -r cmd_vel:=~/speed".split(' ');
    let (node, mut peer) =
        (builder().namespace("other").arguments(line).start().unwrap(), Peer::new());
    node.publish("cmd_vel", &Latest::new("c", Twist::default()).unwrap()).unwrap();
    let expected = json!([["/left", "wheel", Twist::TYPE]]);
    eventually("it is listed", || {
        peer.call(json!(["publishing_nodes", "/left/wheel/speed"])) == expected
    });
    assert_eq!(peer.call(json!(["knows", "wheel"])), true);
    drop(node);
    eventually("it has left", || peer.call(json!(["knows", "wheel"])) == false);
}

#[test]
fn the_environment_chooses_the_domain() {
    in_own_process(network_turn, || {
        keep_to_loopback().unwrap();
        // SAFETY: no other thread of this process is running anything.
        unsafe {
            std::env::set_var("ROS_DOMAIN_ID", "42");
            std::env::set_var("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST");
        }
        let [inside, outside] = [Node::new("inside").unwrap(), builder().start().unwrap()];
        let [heard, unheard] = [&inside, &outside].map(|it| it.subscribe::<Time>("t").unwrap());
        let mut peer = Peer::with(|it| _ = it.env("ROS_DOMAIN_ID", "42"));
        peer.feed::<Time>(&inside, "/t", "reliable");
        peer.send("/t", json!({}));
        assert!(heard.reader().wait(LONG));
        assert_eq!((unheard.written(), stats(&outside, "/t").peers), (0, 0));
    });
}

#[test]
fn each_mismatch_is_warned_of_once_with_its_fix_and_ends_with_its_peer() {
    let Some(_turn) = network_turn() else { return };
    let ((node, warnings), mut peer) = (node(), Peer::new());
    let channel = Latest::new("c", Time::default()).unwrap();
    node.subscribe::<Time>("strict").unwrap();
    node.subscribe::<Time>("typed").unwrap();
    node.subscribe::<Time>(Topic::sensor_data("fine")).unwrap();
    node.publish(Topic::sensor_data("loose"), &channel).unwrap();
    node.publish("latched", &channel).unwrap();
    peer.call(json!(["advertise", "/strict", Time::TYPE, "best-effort"]));
    peer.call(json!(["advertise", "/typed", Header::TYPE, "reliable"]));
    peer.call(json!(["subscribe", "/loose", Time::TYPE, "reliable"]));
    peer.call(json!(["subscribe", "/latched", Time::TYPE, "latched"]));
    eventually("all are seen", || warnings.lock().unwrap().len() >= 4);
    peer.feed::<Time>(&node, "/fine", "reliable");
    assert_eq!(Vec::from_iter(node.topics().iter().map(|it| it.peers)), [0, 0, 1, 0, 0]);
    peer.call(json!(["leave"]));
    eventually("it ends", || stats(&node, "/strict").mismatches.is_empty());

    let mut warnings = warnings.lock().unwrap().clone();
    warnings.sort();
    let expected = [
        ("/latched", "Durability"),
        ("/loose", "use `Topic::reliable`"),
        ("/strict", "use `Topic::sensor_data`"),
        ("/typed", r#""std_msgs/msg/Header", not "builtin_interfaces/msg/Time""#),
    ];
    assert_eq!(warnings.len(), expected.len());
    for (warning, (topic, said)) in warnings.iter().zip(expected) {
        assert!(warning.starts_with(topic) && warning.contains(said), "{warning}");
    }
}

#[test]
fn a_topic_that_cannot_be_had_is_an_error_and_leaves_the_node_as_it_was() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), queue) = (node(), Queue::new("q", 1, Time::default()).unwrap());
    let first = node.subscribe::<Time>("t").unwrap();
    node.publish("t", &queue).unwrap();
    let said = |result: Result<(), Error>| result.unwrap_err().to_string();
    assert!(said(node.subscribe::<Twist>("/t").map(drop)).contains("another type"));
    assert!(said(node.subscribe::<Time>("").map(drop)).contains("no topic name"));
    assert!(
        said(node.subscribe::<Time>(Topic::reliable("u").depth(0)).map(drop)).contains("depth 0")
    );
    assert!(said(node.subscribe_into("u", &first)).contains("its one writer"));
    assert!(said(node.publish("u", &queue)).contains("its one reader"));

    let again = node.subscribe::<Time>("t").unwrap();
    assert!(node.topics().len() == 2 && again.writer().is_err());
}
