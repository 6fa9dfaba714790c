//! Makes a [`dagrt`] program an ordinary ROS 2 node whose callbacks have proven deadlines.
//!
//! A subscription feeds a [channel](dagrt::channel), which can release a task. A channel or a subtask's
//! output is published. Ordinary threads do all serialising and network work, so subtasks neither
//! allocate nor wait for it. It speaks DDS itself, and needs no ROS installation.
//!
//! ```no_run
//! use std::sync::Arc;
//!
//! use dagrt::units::{ms, us};
//! use dagrt::{Runtime, TaskBuilder};
//! use dagrt_ros2::messages::{Imu, Twist};
//! use dagrt_ros2::{Node, Topic};
//!
//! let node = Node::new("steady")?;
//! let imu = node.subscribe::<Imu>(Topic::sensor_data("imu"))?;
//!
//! let mut task = TaskBuilder::new("control", ms(10));
//! let command = task.subtask("steer", us(500)).reads(&imu).output(Twist::default());
//! let command = command.run(|_, imu, command| command.angular.z = -0.5 * imu.angular_velocity.z);
//! node.publish_output("cmd_vel", &mut task, &command, us(50), Twist::default())?;
//!
//! let runtime = Arc::new(Runtime::builder().start()?);
//! runtime.admit(task.build()?)?;
//! node.diagnose(&runtime)?;
//! # Ok::<(), dagrt::BoxError>(())
//! ```
//!
//! The guarantee reaches from channel to channel. The time that a message spends in the network, in
//! DDS and in this crate's threads is outside it.

#![warn(clippy::missing_errors_doc)]

mod arguments;
mod builder;
mod channels;
mod diagnostics;
mod endpoint;
mod error;
mod message;
pub mod messages;
mod names;
mod node;
mod receiving;
mod sending;
mod threads;
mod topic;
mod valve;
mod watching;

#[cfg(doctest)]
#[doc = include_str!("../../docs/ros2.md")]
struct Manual;

pub use arguments::own_arguments;
pub use builder::NodeBuilder;
pub use channels::MessageChannel;
pub use endpoint::{Direction, TopicStats};
pub use error::Error;
pub use message::{CopyInPlace, Message};
pub use node::Node;
pub use topic::Topic;
