//! The thread that publishes a channel's samples.

use std::time::{Duration, Instant};

use ros2_client::Publisher;

use crate::channels::Reader;
use crate::endpoint::Endpoint;
use crate::threads::Stop;
use crate::{Message, message};

/// How long it can take to see that the node is ending.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long DDS has to deliver the last message.
const LINGER: Duration = Duration::from_millis(100);

pub(crate) fn run<M: Message>(
    publisher: &Publisher<M>,
    mut reader: Reader<M>,
    endpoint: &Endpoint,
    stop: &Stop,
) {
    let (mut messages, mut last, mut is_ending) = (Vec::new(), None, false);
    while !is_ending {
        // What was written before the end is still sent, such as a last command to stand still.
        is_ending = stop.is_due();
        let limit = if is_ending { Duration::ZERO } else { PATIENCE };
        endpoint.dropped.add(reader.take(limit, &mut messages));
        for message in messages.drain(..) {
            match message::check(&message, endpoint.most_bytes).map(|()| publisher.publish(message))
            {
                Ok(Ok(())) => endpoint.passed.add(1),
                Ok(Err(_)) => endpoint.lost.add(1),
                Err(fault) => endpoint.count(fault),
            }
            last = Some(Instant::now());
        }
    }
    std::thread::sleep(last.map_or(Duration::ZERO, |last| LINGER.saturating_sub(last.elapsed())));
}
