//! `builtin_interfaces` and `std_msgs`.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{by_field, plain};
use crate::Message;

/// An instant on the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Time {
    /// Whole seconds since 1970.
    pub sec: i32,
    /// The nanoseconds after those.
    pub nanosec: u32,
}

impl Time {
    /// The present. A subtask may ask for it.
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

/// One before 1970 or after 2038 becomes the nearest second that ROS 2 has in those years.
impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { sec: since.as_secs().try_into().unwrap_or(i32::MAX), nanosec: since.subsec_nanos() }
    }
}

plain!("builtin_interfaces": Time);

/// When data was taken, and in which coordinates it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Header {
    /// By the sender's clock.
    pub stamp: Time,
    /// The name of the coordinate frame.
    pub frame_id: String,
}

impl Message for Header {
    const TYPE: &str = "std_msgs/msg/Header";
}

by_field!(Header: frame_id; stamp);
