use std::time::Instant;

use dagrt::channel::{Latest, Queue};
use dagrt::units::ms;
use dagrt_ros2::messages::{Image, JointState, LaserScan, Time, Vector3};
use dagrt_ros2::{Message, Topic};
use dagrt_testkit::eventually;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;

use crate::common::{LONG, Peer, network_turn, node, stats};

#[test]
fn malformed_and_oversized_messages_are_counted_and_the_next_good_one_passes() {
    let Some(_turn) = network_turn() else { return };
    let ((node, warnings), mut peer) = (node(), Peer::new());
    let joints = node.subscribe::<JointState>(Topic::reliable("j").most_bytes(1000)).unwrap();
    peer.feed::<JointState>(&node, "/j", "reliable");
    peer.send("/j", json!({}));
    let (little_endian, stamp) = ([0, 1, 0, 0], [0; 8]);
    let garbage = [
        &[&little_endian[..], &[1, 2, 3, 4]][..],
        &[&little_endian, &stamp, &[255; 4]],
        &[&little_endian, &stamp, &[3, 0, 0, 0, 255, 254, 0, 0], &[0; 16]],
        &[&little_endian, &stamp, &[1, 0, 0, 0, 0, 0, 0, 0], &[0; 4], &[255; 4], &[0; 64]],
        &[&[0, 7, 0, 0], &[0; 32]],
    ];
    garbage.iter().for_each(|parts| _ = peer.call(json!(["send_bytes", "/j", parts.concat()])));
    peer.send("/j", json!({"position": [1.0]}));
    for size in [1000, 300_000] {
        peer.send("/j", json!({"name": ["a", "b", "c".repeat(size)]}));
    }
    peer.send("/j", json!({"name": ["a", "b", "last"]}));

    eventually("the last passes", || stats(&node, "/j").passed == 2);
    let stats = stats(&node, "/j");
    assert_eq!([stats.malformed, stats.oversized, stats.lost, joints.written()], [6, 2, 0, 2]);
    assert_eq!(joints.reader().read().name[2], "last");
    eventually("each kind is warned of", || warnings.lock().unwrap().len() == 2);
}

#[derive(Clone, Default, Serialize)]
struct Touchy(Time);

impl<'de> Deserialize<'de> for Touchy {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Time::deserialize(from).inspect(|it| assert!(it.sec != 13, "as the test wants")).map(Self)
    }
}

impl Message for Touchy {
    const TYPE: &str = Time::TYPE;
}

#[test]
fn a_type_that_panics_a_full_queue_and_another_types_bytes_each_cost_their_message() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), (other, _), mut peer) = (node(), node(), Peer::new());
    let queue = Queue::new("q", 2, Touchy::default()).unwrap();
    node.subscribe_into("t", &queue).unwrap();
    peer.feed::<Time>(&node, "/t", "reliable");
    let before = Instant::now();
    (12..17).for_each(|sec| _ = peer.send("/t", json!({"sec": sec})));
    eventually("two find it full", || stats(&node, "/t").dropped == 2);
    assert_eq!([stats(&node, "/t").passed, stats(&node, "/t").malformed], [2, 1]);
    queue.reader().unwrap().read(|all| {
        assert_eq!(Vec::from_iter(all.iter().map(|it| it.0.sec)), [12, 14]);
        assert!(all.iter().all(|it| (before..Instant::now()).contains(&it.origin().unwrap())));
    });

    let vectors = Latest::new("v", Vector3::default()).unwrap();
    other.publish("t", &vectors).unwrap();
    let mut writer = vectors.writer().unwrap();
    eventually("they come", || {
        writer.write(Vector3::default()) && stats(&node, "/t").malformed > 1
    });
    assert_eq!(queue.written(), 2);
}

/// One that takes so many milliseconds to check.
#[derive(Clone, Default, Deserialize, Serialize)]
struct Slow<M, const MS: u64>(M);

impl<M: Message, const MS: u64> Message for Slow<M, MS> {
    const TYPE: &str = M::TYPE;

    fn is_valid(&self) -> bool {
        std::thread::sleep(ms(MS));
        true
    }
}

#[test]
fn a_samples_origin_is_its_arrival_however_long_it_then_waits() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut peer) = (node(), Peer::new());
    let mut reader = node.subscribe::<Slow<Time, 200>>("t").unwrap().reader();
    peer.feed::<Time>(&node, "/t", "reliable");
    let before = Instant::now();
    peer.send("/t", json!({}));
    assert!(reader.wait(LONG));
    let origin = reader.read().origin().unwrap();
    assert!(origin > before && origin.elapsed() >= ms(200));
}

#[test]
fn a_flood_costs_messages_that_are_all_counted_and_a_new_publisher_is_heard_after_it() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut peer) = (node(), Peer::new());
    let mut reader =
        node.subscribe::<Slow<LaserScan, 5>>(Topic::sensor_data("scan")).unwrap().reader();
    peer.feed::<LaserScan>(&node, "/scan", "best-effort");
    peer.call(json!(["flood", "/scan", {}]));
    eventually("some are lost", || stats(&node, "/scan").lost > 0);
    let number = reader.read().number();
    reader.read();
    assert!(stats(&node, "/scan").dropped >= number - 1);

    drop(peer);
    let mut peer = Peer::new();
    peer.feed::<LaserScan>(&node, "/scan", "best-effort");
    eventually("it is heard", || {
        peer.send("/scan", json!({"range_max": 7.0}));
        reader.wait(ms(50)) && reader.read().0.range_max == 7.0
    });
}

#[test]
fn a_burst_beyond_the_depth_is_sent_whole_on_a_best_effort_topic() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut peer, times) =
        (node(), Peer::new(), Queue::new("t", 64, Time::default()).unwrap());
    node.publish(Topic::sensor_data("t").depth(1), &times).unwrap();
    peer.listen::<Time>(&node, "/t", "best-effort");
    let mut writer = times.writer().unwrap();
    (0..40).for_each(|sec| assert!(writer.write(Time { sec, nanosec: 0 })));
    (0..40).for_each(|sec| assert_eq!(peer.hears("/t", |_| true)["sec"], sec));
}

#[test]
fn a_subscriber_that_stops_holds_up_no_other_and_no_writer() {
    let Some(_turn) = network_turn() else { return };
    let ((node, _), mut stopped, mut lively) = (node(), Peer::new(), Peer::new());
    let (times, images) = (
        Queue::new("t", 512, Time::default()).unwrap(),
        Queue::new("i", 8, Image::default()).unwrap(),
    );
    node.publish("t", &times).unwrap();
    node.publish("i", &images).unwrap();
    stopped.listen::<Image>(&node, "/i", "reliable");
    stopped.listen::<Time>(&node, "/t", "reliable");
    lively.listen::<Time>(&node, "/t", "reliable");
    let (mut time, mut image) = (times.writer().unwrap(), images.writer().unwrap());
    image.write(Image::default());
    stopped.hears("/i", |_| true);
    stopped.signal(libc::SIGSTOP);

    for sec in 0..300 {
        time.write(Time { sec, nanosec: 0 });
        assert_eq!(lively.hears("/t", |_| true)["sec"], sec);
    }
    // DDS keeps only a few of what may be large.
    (0..40).for_each(|_| eventually("the queue has room", || image.write(Image::default())));
    eventually("each is sent or lost", || {
        Some(stats(&node, "/i")).is_some_and(|it| it.passed + it.lost == 41)
    });
    assert!(stats(&node, "/i").lost >= 30);
    stopped.signal(libc::SIGCONT);
    eventually("sending goes on", || {
        image.write(Image::default()) && stats(&node, "/i").passed > 20
    });
}
