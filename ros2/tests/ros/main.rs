//! dagrt-ros2 against rclpy on Fast DDS, each test in a network of its own.

mod common;
mod diagnostics;
mod example;
mod habits;
mod messages;
mod troubles;
