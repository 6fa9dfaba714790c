//! `sensor_msgs`.

use serde::{Deserialize, Serialize};

use super::{Header, Quaternion, Vector3, by_field};
use crate::Message;

/// What an inertial sensor measures. A covariance that begins with -1 marks a value that it lacks.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Imu {
    /// When, and in which frame.
    pub header: Header,
    /// How it is turned.
    pub orientation: Quaternion,
    /// Over the three axes.
    pub orientation_covariance: [[f64; 3]; 3],
    /// In radians a second.
    pub angular_velocity: Vector3,
    /// Over the three axes.
    pub angular_velocity_covariance: [[f64; 3]; 3],
    /// In metres a second squared.
    pub linear_acceleration: Vector3,
    /// Over the three axes.
    pub linear_acceleration_covariance: [[f64; 3]; 3],
}

impl Message for Imu {
    const TYPE: &str = "sensor_msgs/msg/Imu";
}

by_field!(Imu: header; orientation orientation_covariance angular_velocity angular_velocity_covariance
    linear_acceleration linear_acceleration_covariance);

/// One sweep of a laser in a plane.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct LaserScan {
    /// When, and in which frame.
    pub header: Header,
    /// The angle of the first ray, anticlockwise from straight ahead.
    pub angle_min: f32,
    /// That of the last.
    pub angle_max: f32,
    /// The angle from one ray to the next.
    pub angle_increment: f32,
    /// The time from one ray to the next.
    pub time_increment: f32,
    /// The time from one sweep to the next.
    pub scan_time: f32,
    /// The shortest valid range.
    pub range_min: f32,
    /// The longest.
    pub range_max: f32,
    /// Each ray's distance, valid or not.
    pub ranges: Vec<f32>,
    /// Each ray's echo, if the laser gives it.
    pub intensities: Vec<f32>,
}

impl LaserScan {
    /// The ranges from `range_min` to `range_max`.
    pub fn valid_ranges(&self) -> impl Iterator<Item = f32> {
        self.ranges
            .iter()
            .copied()
            .filter(|range| (self.range_min..=self.range_max).contains(range))
    }
}

impl Message for LaserScan {
    const TYPE: &str = "sensor_msgs/msg/LaserScan";
    const MOST_BYTES: usize = 256 << 10;
}

by_field!(LaserScan: header ranges intensities; angle_min angle_max angle_increment time_increment
    scan_time range_min range_max);

/// The state of some joints. It is valid if all its lists that are not empty have one length.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct JointState {
    /// When, and in which frame.
    pub header: Header,
    /// The joints' names.
    pub name: Vec<String>,
    /// In radians or metres.
    pub position: Vec<f64>,
    /// In the same a second.
    pub velocity: Vec<f64>,
    /// In newton metres or newtons.
    pub effort: Vec<f64>,
}

impl Message for JointState {
    const TYPE: &str = "sensor_msgs/msg/JointState";

    fn is_valid(&self) -> bool {
        let lengths =
            [self.name.len(), self.position.len(), self.velocity.len(), self.effort.len()];
        lengths.iter().all(|length| *length == 0 || Some(length) == lengths.iter().max())
    }
}

by_field!(JointState: header name position velocity effort;);

/// An uncompressed picture. It is valid if it has data for all its rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Image {
    /// When, and in which frame.
    pub header: Header,
    /// In rows.
    pub height: u32,
    /// In pixels.
    pub width: u32,
    /// What a pixel is, such as `rgb8` or `mono16`.
    pub encoding: String,
    /// 1 if wide values have their high byte first.
    pub is_bigendian: u8,
    /// The bytes from one row to the next.
    pub step: u32,
    /// The rows, from the top.
    #[serde(with = "serde_bytes")]
    pub data: Vec<u8>,
}

impl Message for Image {
    const TYPE: &str = "sensor_msgs/msg/Image";
    const MOST_BYTES: usize = 8 << 20;

    fn is_valid(&self) -> bool {
        self.data.len() as u64 >= u64::from(self.step) * u64::from(self.height)
    }
}

by_field!(Image: header encoding data; height width is_bigendian step);
