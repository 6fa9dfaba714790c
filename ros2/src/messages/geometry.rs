//! `geometry_msgs` and `nav_msgs`.

use serde::{Deserialize, Serialize};

use super::{Header, by_field, plain};
use crate::Message;

/// A direction and a magnitude.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Vector3 {
    /// Forward.
    pub x: f64,
    /// To the left.
    pub y: f64,
    /// Up.
    pub z: f64,
}

/// A place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Point {
    /// Forward.
    pub x: f64,
    /// To the left.
    pub y: f64,
    /// Up.
    pub z: f64,
}

/// A rotation. The default is none.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Quaternion {
    /// The first imaginary part.
    pub x: f64,
    /// The second.
    pub y: f64,
    /// The third.
    pub z: f64,
    /// The real part.
    pub w: f64,
}

impl Default for Quaternion {
    fn default() -> Self {
        Self { x: 0.0, y: 0.0, z: 0.0, w: 1.0 }
    }
}

/// Where a body is, and how it is turned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Pose {
    /// In metres.
    pub position: Point,
    /// From the frame's axes to the body's.
    pub orientation: Quaternion,
}

/// How a body moves, or is to move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Twist {
    /// In metres a second.
    pub linear: Vector3,
    /// In radians a second, about each axis.
    pub angular: Vector3,
}

/// A [`Pose`] and its uncertainty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct PoseWithCovariance {
    /// The estimate.
    pub pose: Pose,
    /// Over x, y and z, and the rotations about them.
    pub covariance: [[f64; 6]; 6],
}

/// A [`Twist`] and its uncertainty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct TwistWithCovariance {
    /// The estimate.
    pub twist: Twist,
    /// Over x, y and z, and the rotations about them.
    pub covariance: [[f64; 6]; 6],
}

plain!("geometry_msgs": Vector3 Point Quaternion Pose Twist PoseWithCovariance TwistWithCovariance);

/// A [`Twist`] with a header, as newer base controllers take it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct TwistStamped {
    /// When, and in which frame.
    pub header: Header,
    /// The motion.
    pub twist: Twist,
}

impl Message for TwistStamped {
    const TYPE: &str = "geometry_msgs/msg/TwistStamped";
}

by_field!(TwistStamped: header; twist);

/// A robot's estimate of its own place and motion.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Odometry {
    /// When, and in which frame.
    pub header: Header,
    /// The robot's own frame.
    pub child_frame_id: String,
    /// In the header's frame.
    pub pose: PoseWithCovariance,
    /// In the robot's own frame.
    pub twist: TwistWithCovariance,
}

impl Message for Odometry {
    const TYPE: &str = "nav_msgs/msg/Odometry";
}

by_field!(Odometry: header child_frame_id; pose twist);
