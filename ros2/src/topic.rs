//! A topic's name and its quality of service.

use ros2_client::QosProfile;
use ros2_client::qos::{History, WhenFull};

use crate::{Error, Message};

const MOST_DEPTH: usize = 4096;

/// A topic's name, and how to use it. A `&str` stands for [`Topic::reliable`].
///
/// As in any node, the name can be absolute (`/scan`), relative to the namespace (`scan`) or private
/// (`~/scan`), and the command line can remap it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Topic {
    pub(crate) name: String,
    pub(crate) is_reliable: bool,
    pub(crate) depth: usize,
    most_bytes: Option<usize>,
}

impl Topic {
    /// ROS 2's default: reliable and volatile, with a depth of 10. Such a subscription gets nothing
    /// from a publisher with [`sensor_data`](Self::sensor_data).
    pub fn reliable(name: &str) -> Self {
        Self { name: name.into(), is_reliable: true, depth: 10, most_bytes: None }
    }

    /// ROS 2's profile for sensors: best effort and volatile, with a depth of 5. Such a subscription
    /// hears both kinds of publisher.
    pub fn sensor_data(name: &str) -> Self {
        Self { is_reliable: false, depth: 5, ..Self::reliable(name) }
    }

    /// How many messages DDS keeps at least while they wait, from 1 to 4096.
    pub fn depth(self, depth: usize) -> Self {
        Self { depth, ..self }
    }

    /// The size of the largest message, serialised, in place of [`Message::MOST_BYTES`]. Larger ones
    /// are dropped and counted. Choose one that the WCETs of its readers allow for.
    pub fn most_bytes(self, bytes: usize) -> Self {
        Self { most_bytes: Some(bytes), ..self }
    }

    pub(crate) fn limit<M: Message>(&self) -> usize {
        self.most_bytes.unwrap_or(M::MOST_BYTES)
    }

    pub(crate) fn profile(&self) -> Result<QosProfile, Error> {
        let Self { name, depth, .. } = self;
        if !(1..=MOST_DEPTH).contains(depth) {
            let why = format!("the topic {name:?} has the depth {depth}; choose 1 to {MOST_DEPTH}");
            return Err(Error::Invalid(why));
        }
        let profile =
            QosProfile::subscription_default().history(History::KeepLast { depth: *depth });
        Ok(if self.is_reliable { profile.reliability_reliable(WhenFull::Fail) } else { profile })
    }
}

impl From<&str> for Topic {
    fn from(name: &str) -> Self {
        Self::reliable(name)
    }
}
