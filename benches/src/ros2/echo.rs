//! The time that the bridge and a task add to a message's way there and back.

use std::time::{Duration, Instant};

use dagrt::channel::Latest;
use dagrt::model::Idle;
use dagrt::units::{ms, us};
use dagrt::{BoxError, Runtime, TaskBuilder};
use dagrt_ros2::Topic;
use dagrt_ros2::messages::Twist;
use futures_executor::block_on;
use ros2_client::{
    Context, MessageTypeName, Name, NodeName, NodeOptions, Publisher, QosProfile, Subscription,
};

use crate::repeats::{Repeats, percentile};
use crate::report::{Report, Table, Target};
use crate::{Options, os};

const TRIPS: usize = 1000;
const GAP: Duration = Duration::from_millis(2);

/// A node of ros2-client alone.
struct Bare {
    to: Publisher<Twist>,
    from: Subscription<Twist>,
    _node: ros2_client::Node,
}

impl Bare {
    fn new(to: &str, from: &str) -> Result<Self, BoxError> {
        let options = NodeOptions::new().enable_rosout(false);
        let mut node = Context::new()?.new_node(NodeName::new("/", to)?, options)?;
        let topic = |name| -> Result<_, BoxError> {
            let kind = MessageTypeName::new("geometry_msgs", "Twist");
            Ok(node.create_topic(
                &Name::new("/bench", name)?,
                kind,
                &QosProfile::subscription_default(),
            )?)
        };
        let (to, from) = (topic(to)?, topic(from)?);
        Ok(Self {
            to: node.create_publisher(&to, None)?,
            from: node.create_subscription(&from, None)?,
            _node: node,
        })
    }

    fn send(&self, number: f64) {
        let mut message = Twist::default();
        message.linear.x = number;
        self.to.publish(message).expect("a best-effort publisher has room");
    }

    fn receive(&self) -> f64 {
        block_on(self.from.async_take()).expect("the message is whole").0.linear.x
    }
}

/// The median round trip in microseconds. Its last message, and only that, is negative.
fn trips() -> Result<f64, BoxError> {
    let (pinger, began) = (Bare::new("ping", "pong")?, Instant::now());
    while pinger.from.take()?.is_none() {
        if began.elapsed() > ms(30_000) {
            return Err("the echo never answered".into());
        }
        pinger.send(0.0);
        std::thread::sleep(ms(100));
    }
    let trip = |number: usize| {
        std::thread::sleep(GAP);
        let start = Instant::now();
        pinger.send(number as f64);
        while pinger.receive() != number as f64 {}
        start.elapsed().as_secs_f64() * 1e6
    };
    let times = Vec::from_iter((1..=TRIPS).map(trip));
    pinger.send(-1.0);
    while pinger.receive() >= 0.0 {}
    Ok(percentile(&times, 50.0))
}

fn bare() -> Result<f64, BoxError> {
    let echo = Bare::new("pong", "ping")?;
    let echoing = std::thread::spawn(move || {
        while Some(echo.receive()).inspect(|&it| echo.send(it)).is_some_and(|it| it >= 0.0) {}
        echo
    });
    let median = trips()?;
    echoing.join().map_err(|_| "the echo panicked")?;
    Ok(median)
}

/// The bridge alone: it publishes the channel that its subscription feeds.
fn relayed() -> Result<f64, BoxError> {
    let node = super::node()?;
    let pings = node.subscribe::<Twist>(Topic::sensor_data("/bench/ping"))?;
    node.publish(Topic::sensor_data("/bench/pong"), &pings)?;
    trips()
}

fn through_a_task(idle: Idle) -> Result<f64, BoxError> {
    let (node, pongs) = (super::node()?, Latest::new("pongs", Twist::default())?);
    let pings = node.subscribe::<Twist>(Topic::sensor_data("/bench/ping"))?;
    node.publish(Topic::sensor_data("/bench/pong"), &pongs)?;
    let mut task = TaskBuilder::new("echo", ms(1));
    let copy = task.release_on(&pings).subtask("copy", us(100)).reads(&pings).writes(&pongs);
    copy.run(|_, ping, _, mut pong| *pong = *ping);
    let runtime = Runtime::builder().cores(dagrt::model::Cores::Count(2)).idle(idle).start()?;
    runtime.admit(task.build()?)?;
    trips()
}

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    for idle in options.idle.map_or(Idle::ALL.into(), |idle| vec![idle]) {
        let beside = |measure: fn() -> Result<f64, BoxError>| {
            if idle == Idle::Awake { os::without_halting(measure) } else { measure() }
        };
        let [mut bridge, mut task, mut theirs] = <[Repeats; 3]>::default();
        for _ in 0..options.repeats {
            bridge.add(|| beside(relayed))?;
            theirs.add(|| beside(bare))?;
            task.add(|| through_a_task(idle))?;
        }
        for (way, ours) in [("the bridge", bridge), ("the bridge and a task", task)] {
            let measure = format!("Round trip through {way}, {idle}");
            report.against(
                Table::Ros2,
                &measure,
                " us",
                &ours,
                ("bare echo", &theirs),
                Target::None,
            );
            let added = ours.with(&theirs, |ours, theirs| ours - theirs);
            report.alone(Table::Ros2, "Added by that", " us", &added, Target::AtMost(100.0));
        }
    }
    Ok(())
}
