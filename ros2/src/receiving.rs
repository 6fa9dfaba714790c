//! The thread that takes a subscription's messages into its channel.

use std::collections::HashMap;
use std::time::{Duration, Instant, UNIX_EPOCH};

use dagrt::channel::Writer;
use ros2_client::{Context, Gid, MessageInfo, Subscription};

use crate::Message;
use crate::endpoint::Endpoint;
use crate::message::{self, Decoded, Fault};
use crate::threads::Stop;

/// Above so many publishers, those that have left are forgotten.
const REMEMBERED: usize = 64;

pub(crate) fn run<M: Message>(
    subscription: &Subscription<Decoded<M>>,
    mut writer: Writer<M>,
    endpoint: &Endpoint,
    context: &Context,
    stop: &Stop,
) {
    let mut senders = Senders { endpoint, context, known: HashMap::new(), anonymous: 0 };
    let mut origin = Instant::now();
    while let Some(taken) = stop.unless_due(subscription.async_take()) {
        let Ok((Decoded(message), info)) = taken else {
            senders.anonymous += 1;
            endpoint.count(Fault::Malformed);
            continue;
        };
        let has_the_type = senders.note(&info);
        let message = message.filter(|_| has_the_type).ok_or(Fault::Malformed);
        match message.and_then(|it| message::check(&it, endpoint.most_bytes).map(|()| it)) {
            Ok(message) => {
                // Origins stay in order, even if the wall clock is set or a message was sent again.
                origin = origin.max(arrival(&info).unwrap_or(origin));
                endpoint.passed.add(writer.write_from(origin, |place| *place = message).into());
            }
            Err(fault) => endpoint.count(fault),
        }
    }
}

/// When DDS had the whole message. It notes that by the wall clock.
fn arrival(info: &MessageInfo) -> Option<Instant> {
    let (now, wall) = (Instant::now(), UNIX_EPOCH.elapsed().ok()?.as_nanos() as i64);
    let ago = wall.saturating_sub(info.received_timestamp().map_or(wall, |it| it.to_nanos()));
    now.checked_sub(Duration::from_nanos(ago.try_into().unwrap_or(0)))
}

struct Senders<'a> {
    endpoint: &'a Endpoint,
    context: &'a Context,
    known: HashMap<Gid, Sender>,
    /// Messages that have been counted without their numbers, and so will leave gaps.
    anonymous: u64,
}

struct Sender {
    /// DDS matches by the topic's name alone.
    has_the_type: bool,
    last_number: i64,
}

impl Senders<'_> {
    /// Counts the messages that are missing before this one. Returns whether it is of the right type.
    fn note(&mut self, info: &MessageInfo) -> bool {
        let (id, number) = (info.publisher_gid(), info.sequence_number());
        let Some(sender) = self.known.get_mut(&id) else { return self.meet(id, number) };
        let gap =
            number.saturating_sub(sender.last_number).saturating_sub(1).try_into().unwrap_or(0);
        let counted = self.anonymous.min(gap);
        self.anonymous -= counted;
        self.endpoint.lost.add(gap - counted);
        sender.last_number = sender.last_number.max(number);
        sender.has_the_type
    }

    fn meet(&mut self, id: Gid, last_number: i64) -> bool {
        let writers = self.context.domain_participant().discovered_writers();
        let mut all = writers.iter().map(|it| &it.publication_topic_data);
        if self.known.len() > REMEMBERED {
            self.known.retain(|&id, _| all.clone().any(|it| id == it.key.into()));
        }
        // One that has left since is not listed.
        let found = all.find(|it| id == it.key.into());
        let has_the_type = found.is_none_or(|it| it.type_name == self.endpoint.dds_type);
        self.known.insert(id, Sender { has_the_type, last_number });
        has_the_type
    }
}
