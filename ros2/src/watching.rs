//! The thread that looks at the node's peers, gives its warnings and reports its diagnostics.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ros2_client::Context;
use ros2_client::dds::rustdds::qos::QosPolicyId;
use ros2_client::dds::rustdds::{QosPolicies, RTPSEntity};

use crate::diagnostics::Reporter;
use crate::endpoint::Endpoint;
use crate::threads::Stop;
use crate::{Direction, TopicStats};

const PASS: Duration = Duration::from_millis(250);
const REPORT: Duration = Duration::from_secs(1);

pub(crate) type Warn = Box<dyn FnMut(&str) + Send>;

#[derive(Default)]
pub(crate) struct Watched {
    endpoints: Mutex<Vec<Arc<Endpoint>>>,
    reporter: Mutex<Option<Reporter>>,
}

impl Watched {
    pub(crate) fn endpoints(&self) -> MutexGuard<'_, Vec<Arc<Endpoint>>> {
        self.endpoints.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn reporter(&self) -> MutexGuard<'_, Option<Reporter>> {
        self.reporter.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn run(&self, context: &Context, mut warn: Warn, stop: &Stop) {
        let (mut given, mut next_report) = (BTreeSet::new(), Instant::now());
        while !stop.is_due() {
            let (endpoints, peers) = (self.endpoints().clone(), peers(context));
            endpoints.iter().for_each(|endpoint| compare(endpoint, &peers));
            let stats = Vec::from_iter(endpoints.iter().map(|it| it.stats()));
            let each = endpoints.iter().zip(&stats).flat_map(|(it, stats)| warnings(it, stats));
            let current = BTreeSet::from_iter(each);
            current
                .difference(&given)
                .for_each(|it| _ = catch_unwind(AssertUnwindSafe(|| warn(it))));
            given = current;
            if let Some(reporter) =
                self.reporter().as_mut().filter(|_| Instant::now() >= next_report)
            {
                next_report = (next_report + REPORT).max(Instant::now() + REPORT - PASS);
                reporter.report(&stats);
            }
            std::thread::park_timeout(PASS);
        }
    }
}

/// A publisher or a subscriber of another node.
struct Peer {
    /// That of the endpoints which it could match.
    direction: Direction,
    topic: String,
    dds_type: String,
    qos: QosPolicies,
}

fn peers(context: &Context) -> Vec<Peer> {
    let participant = context.domain_participant();
    let own = participant.guid().prefix;
    let writers = participant.discovered_writers().into_iter().map(|it| it.publication_topic_data);
    let writers = writers.filter(|it| it.key.prefix != own).map(|it| Peer {
        direction: Direction::Subscribed,
        qos: it.qos(),
        topic: it.topic_name,
        dds_type: it.type_name,
    });
    let readers = participant.discovered_readers().into_iter().map(|it| it.subscription_topic_data);
    let readers = readers.filter(|it| it.key().prefix != own).map(|it| Peer {
        direction: Direction::Published,
        qos: it.qos(),
        dds_type: it.type_name().clone(),
        topic: it.topic_name,
    });
    writers.chain(readers).collect()
}

fn compare(endpoint: &Endpoint, peers: &[Peer]) {
    let is_opposite =
        |it: &&Peer| it.direction == endpoint.direction && it.topic == endpoint.dds_name;
    let each = Vec::from_iter(peers.iter().filter(is_opposite).map(|it| mismatch(endpoint, it)));
    let matching = each.iter().filter(|it| it.is_none()).count();
    let mismatches = BTreeSet::from_iter(each.into_iter().flatten()).into_iter().collect();
    *endpoint.peers.lock().unwrap_or_else(PoisonError::into_inner) = (matching, mismatches);
}

fn mismatch(own: &Endpoint, peer: &Peer) -> Option<String> {
    let role = own.direction.peer();
    if peer.dds_type != own.dds_type {
        let [theirs, ours] = [&peer.dds_type, &own.dds_type]
            .map(|it| it.trim_end_matches('_').replace("::dds_::", "/").replace("::", "/"));
        return Some(format!("a {role} has the type {theirs:?}, not {ours:?}"));
    }
    let policy = match own.direction {
        Direction::Subscribed => peer.qos.compliance_failure_wrt(&own.qos),
        Direction::Published => own.qos.compliance_failure_wrt(&peer.qos),
    };
    Some(match (policy?, own.direction) {
        (QosPolicyId::Reliability, Direction::Subscribed) => {
            "a publisher is best-effort, and this subscription reliable; use `Topic::sensor_data`"
                .into()
        }
        (QosPolicyId::Reliability, Direction::Published) => {
            "a subscriber is reliable, and this publisher best-effort; use `Topic::reliable`".into()
        }
        (other, _) => {
            format!("a {role}'s QoS policy {other:?} does not fit; leave it at its default")
        }
    })
}

/// Each is given when it first holds. None has a count in it, so that a flood gives only one.
fn warnings(endpoint: &Endpoint, stats: &TopicStats) -> Vec<String> {
    let Endpoint { name, most_bytes, .. } = endpoint;
    let silent = stats.mismatches.iter().map(|why| format!("{name}: no messages pass where {why}"));
    let malformed =
        (stats.malformed > 0).then(|| format!("{name}: malformed messages are dropped"));
    let oversized = (stats.oversized > 0).then(|| {
        let room = if stats.direction == Direction::Published {
            ", and outputs that do not fit the lists and strings of their `largest`,"
        } else {
            ""
        };
        format!(
            "{name}: messages above {most_bytes} bytes{room} are dropped; see `Topic::most_bytes`"
        )
    });
    silent.chain(malformed).chain(oversized).collect()
}
