//! A ROS 2 node's timing, in a network that has only loopback.

mod echo;
mod jitter;

use dagrt::BoxError;
use dagrt_ros2::{Error, Node};

use crate::Options;
use crate::report::Report;

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let measure = || {
        dagrt_testkit::keep_to_loopback()?;
        echo::run(options, report)?;
        jitter::run(options, report)
    };
    // The namespace is the thread's own.
    std::thread::scope(|scope| scope.spawn(measure).join()).map_err(|_| "it panicked")?
}

fn node() -> Result<Node, Error> {
    Node::builder("measured").domain_id(0).arguments([""; 0]).start()
}
