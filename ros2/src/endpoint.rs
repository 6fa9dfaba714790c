//! One subscription or publisher of a node, and what has become of its messages.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use ros2_client::dds::rustdds::policy::ResourceLimits;
use ros2_client::dds::rustdds::{self, QosPolicies, QosPolicyBuilder, TopicKind};
use ros2_client::qos::History;
use ros2_client::{Context, MessageTypeName};

use crate::message::Fault;
use crate::{Error, Message, Topic};

/// What DDS may keep of one topic, unless its depth needs more.
const KEPT_BYTES: usize = 64 << 20;

/// Which way a topic's messages go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From ROS 2 into a channel.
    Subscribed,
    /// From a channel to ROS 2.
    Published,
}

impl Direction {
    /// What the other end is called.
    pub(crate) fn peer(self) -> &'static str {
        match self {
            Self::Subscribed => "publisher",
            Self::Published => "subscriber",
        }
    }

    /// How many messages DDS keeps at most. A reliable subscriber that has stopped holds up the others
    /// once it is that far behind, so a publisher keeps enough to outlast its lease.
    fn most_kept(self) -> usize {
        match self {
            Self::Subscribed => 256,
            Self::Published => 32_768,
        }
    }
}

/// The counts of one subscription or publisher so far.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopicStats {
    /// The topic's full name, after remapping.
    pub name: String,
    /// Which way its messages go.
    pub direction: Direction,
    /// Messages that were written to the channel, or handed to DDS.
    pub passed: u64,
    /// Those that are missing between two of a publisher's that came, or that DDS had no room to send.
    pub lost: u64,
    /// Those that found the queue full, or were replaced in a latest channel before they were read. For a
    /// subscription, each reader that passes over one counts it, and it has `passed` too.
    pub dropped: u64,
    /// Those that could not be decoded, or were not [valid](Message::is_valid).
    pub malformed: u64,
    /// Those above the [limit](Topic::most_bytes), or too large for the room that an
    /// [output](crate::Node::publish_output) was given.
    pub oversized: u64,
    /// The publishers or subscribers of other nodes that match it, as last looked at, four times a second.
    pub peers: usize,
    /// What is wrong with those that do not match, each once.
    pub mismatches: Vec<String>,
}

/// A count that a subtask may raise.
#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub(crate) fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub(crate) struct Endpoint {
    pub(crate) name: String,
    pub(crate) direction: Direction,
    pub(crate) dds_name: String,
    pub(crate) dds_type: String,
    pub(crate) qos: QosPolicies,
    pub(crate) most_bytes: usize,
    pub(crate) passed: Count,
    pub(crate) lost: Count,
    pub(crate) dropped: Count,
    malformed: Count,
    oversized: Count,
    /// The drops that the channel counts by itself.
    unread: Box<dyn Fn() -> u64 + Send + Sync>,
    /// How many match, and what is wrong with the others.
    pub(crate) peers: Mutex<(usize, Vec<String>)>,
}

impl Endpoint {
    /// `name` is the full one, and `queue` the capacity of its channel if that is one.
    pub(crate) fn new<M: Message>(
        name: String,
        topic: &Topic,
        direction: Direction,
        queue: Option<usize>,
        unread: impl Fn() -> u64 + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let dds_type = match M::TYPE.split('/').collect::<Vec<_>>()[..] {
            [package, "msg", own] | [package, own] => {
                MessageTypeName::new(package, own).dds_msg_type()
            }
            _ => {
                let why = format!("the type {:?} of {name} is not `package/msg/Name`", M::TYPE);
                return Err(Error::Invalid(why));
            }
        };
        let (profile, most_bytes) = (topic.profile()?, topic.limit::<M>());
        let kept = (KEPT_BYTES / most_bytes.max(1)).min(direction.most_kept());
        let kept = kept.max(topic.depth).max(queue.unwrap_or(0));
        // DDS silently drops what is beyond a best-effort publisher's depth, even before it is sent.
        let has_bursts = queue.is_some() && direction == Direction::Published && !topic.is_reliable;
        let profile =
            if has_bursts { profile.history(History::KeepLast { depth: kept }) } else { profile };
        let kept = kept as i32;
        let limits =
            ResourceLimits { max_samples: kept, max_instances: 1, max_samples_per_instance: kept };
        let limits = QosPolicyBuilder::new().resource_limits(limits).build();
        let (passed, lost, dropped, malformed, oversized, peers) = Default::default();
        Ok(Self {
            dds_name: format!("rt{name}"),
            name,
            direction,
            dds_type,
            qos: QosPolicies::from(profile).modify_by(&limits),
            most_bytes,
            passed,
            lost,
            dropped,
            malformed,
            oversized,
            unread: Box::new(unread),
            peers,
        })
    }

    pub(crate) fn topic(&self, context: &Context) -> Result<rustdds::Topic, Error> {
        let (name, kind) = (self.dds_name.clone(), self.dds_type.clone());
        let topic =
            context.domain_participant().create_topic(name, kind, &self.qos, TopicKind::NoKey);
        topic.map_err(|error| self.refused(error))
    }

    pub(crate) fn refused(&self, cause: impl std::fmt::Display) -> Error {
        Error::host(format!("open {}", self.name), cause)
    }

    pub(crate) fn count(&self, fault: Fault) {
        match fault {
            Fault::Malformed => self.malformed.add(1),
            Fault::Oversized => self.oversized.add(1),
        }
    }

    pub(crate) fn stats(&self) -> TopicStats {
        let (peers, mismatches) = self.peers.lock().unwrap_or_else(PoisonError::into_inner).clone();
        TopicStats {
            name: self.name.clone(),
            direction: self.direction,
            passed: self.passed.get(),
            lost: self.lost.get(),
            dropped: self.dropped.get() + (self.unread)(),
            malformed: self.malformed.get(),
            oversized: self.oversized.get(),
            peers,
            mismatches,
        }
    }
}
