//! A node: its subscriptions, its publishers and its diagnostics.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dagrt::channel::Latest;
use dagrt::{Output, Runtime, TaskBuilder};
use ros2_client::Context;

use crate::diagnostics::Reporter;
use crate::endpoint::Endpoint;
use crate::message::Fault;
use crate::messages::DiagnosticArray;
use crate::names::Names;
use crate::threads::Threads;
use crate::valve::{self, Valve};
use crate::watching::{Warn, Watched};
use crate::{
    CopyInPlace, Direction, Error, Message, MessageChannel, Topic, TopicStats, receiving, sending,
};

/// A ROS 2 node. Each of its topics has an ordinary thread, so it needs no spinning.
///
/// Its methods allocate and wait: call them from ordinary threads, not from subtasks. Dropping it sends
/// what its channels still have, and leaves ROS 2. Tasks go on, and find their channels stale.
pub struct Node {
    state: Mutex<State>,
    names: Names,
    watched: Arc<Watched>,
    context: Context,
}

struct State {
    /// They end first.
    threads: Threads,
    node: ros2_client::Node,
    /// The channels that the node has made itself.
    own: Vec<(Topic, Arc<Endpoint>, Box<dyn Any + Send>)>,
}

impl Node {
    pub(crate) fn start(
        names: Names,
        context: Context,
        node: ros2_client::Node,
        valves: Vec<Valve>,
        warn: Warn,
    ) -> Result<Self, Error> {
        let (mut threads, watched) = (Threads::default(), Arc::<Watched>::default());
        let (own, own_context) = (watched.clone(), context.clone());
        threads.start("ros2-valve", move |stop| valve::run(valves, stop))?;
        threads.start("ros2-watch", move |stop| own.run(&own_context, warn, stop))?;
        Ok(Self {
            state: Mutex::new(State { threads, node, own: Vec::new() }),
            names,
            watched,
            context,
        })
    }

    /// Its full name, after remapping.
    pub fn name(&self) -> String {
        self.names.full()
    }

    /// A channel with the topic's latest message, for subtasks to read and to
    /// [release](TaskBuilder::release_on) a task.
    ///
    /// The channel has the name that `topic` was given, whatever that is remapped to. A sample's
    /// [origin](dagrt::channel::Sample::origin) is the message's arrival. Asking again for the same gives
    /// the same channel.
    ///
    /// # Errors
    ///
    /// If the topic is not valid, the node has it with another type, or DDS refuses.
    pub fn subscribe<M: Message>(&self, topic: impl Into<Topic>) -> Result<Latest<M>, Error> {
        let topic = topic.into();
        Ok(self.own_channel(&topic, Direction::Subscribed, &topic.name, M::default())?.0)
    }

    /// The same for a channel of your own, such as a [`Queue`](dagrt::channel::Queue) for every message.
    ///
    /// # Errors
    ///
    /// As [`subscribe`](Self::subscribe), and if the channel has a writer.
    pub fn subscribe_into<M: Message>(
        &self,
        topic: impl Into<Topic>,
        channel: &impl MessageChannel<M>,
    ) -> Result<(), Error> {
        self.open(&mut self.state(), &topic.into(), Direction::Subscribed, channel).map(drop)
    }

    /// Publishes the channel's samples: each one of a queue, and the latest whenever there is time.
    ///
    /// Waking the publishing thread costs the writer a system call, which counts towards its WCET.
    ///
    /// # Errors
    ///
    /// As [`subscribe`](Self::subscribe), and if the channel is a queue that has a reader.
    pub fn publish<M: Message>(
        &self,
        topic: impl Into<Topic>,
        channel: &impl MessageChannel<M>,
    ) -> Result<(), Error> {
        self.open(&mut self.state(), &topic.into(), Direction::Published, channel).map(drop)
    }

    /// Publishes a subtask's output in each dag-job. It adds a subtask `publish TOPIC` with this `wcet`,
    /// which copies the output into a latest channel.
    ///
    /// That has room for strings and lists as long as those of `largest`. A message that needs more is
    /// counted as oversized. So is one with another number of strings in a list, as of a `JointState`'s
    /// names, since those could only come and go by allocating. Asking again for the same topic, as for the task's next version, uses the
    /// same channel with the same room.
    ///
    /// # Errors
    ///
    /// As [`subscribe`](Self::subscribe).
    pub fn publish_output<M: Message + CopyInPlace>(
        &self,
        topic: impl Into<Topic>,
        task: &mut TaskBuilder,
        output: &Output<M>,
        wcet: Duration,
        largest: M,
    ) -> Result<(), Error> {
        let topic = topic.into();
        let name = format!("publish {}", topic.name);
        let (channel, endpoint) = self.own_channel(&topic, Direction::Published, &name, largest)?;
        task.subtask(name, wcet).input(output).writes(&channel).run(
            move |_, output, _, mut draft| {
                if !draft.copy_in_place(output) {
                    draft.discard();
                    endpoint.count(Fault::Oversized);
                }
            },
        );
        Ok(())
    }

    /// Reports on `/diagnostics` once a second: whether the guarantee applies, each task's misses, bound
    /// and worst response, each chain, and each topic's counts. It does not keep the runtime alive. A
    /// later call puts another runtime in its place.
    ///
    /// # Errors
    ///
    /// As [`subscribe`](Self::subscribe).
    pub fn diagnose(&self, runtime: &Arc<Runtime>) -> Result<(), Error> {
        let (mut reporter, runtime) = (self.watched.reporter(), Arc::downgrade(runtime));
        if let Some(reporter) = reporter.as_mut() {
            reporter.runtime = runtime;
            return Ok(());
        }
        let reports = Latest::new("diagnostics", DiagnosticArray::default())?;
        self.publish("/diagnostics", &reports)?;
        *reporter = Some(Reporter::new(runtime, self.name(), reports.writer()?));
        Ok(())
    }

    /// Each subscription and publisher, in the order in which they were made.
    pub fn topics(&self) -> Vec<TopicStats> {
        self.watched.endpoints().iter().map(|it| it.stats()).collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn own_channel<M: Message>(
        &self,
        topic: &Topic,
        direction: Direction,
        name: &str,
        initial: M,
    ) -> Result<(Latest<M>, Arc<Endpoint>), Error> {
        self.names.resolve(&topic.name)?;
        let mut state = self.state();
        let mut same = state.own.iter().filter(|it| it.0 == *topic && it.1.direction == direction);
        if let Some(found) =
            same.find_map(|it| Some((Latest::clone(it.2.downcast_ref()?), it.1.clone())))
        {
            return Ok(found);
        }
        let channel = Latest::new(name, initial)?;
        let endpoint = self.open(&mut state, topic, direction, &channel)?;
        state.own.push((topic.clone(), endpoint.clone(), Box::new(channel.clone())));
        Ok((channel, endpoint))
    }

    fn open<M: Message>(
        &self,
        State { threads, node, .. }: &mut State,
        topic: &Topic,
        direction: Direction,
        channel: &impl MessageChannel<M>,
    ) -> Result<Arc<Endpoint>, Error> {
        let (name, counted) = (self.names.resolve(&topic.name)?, channel.clone());
        let (is_subscribed, queue) = (direction == Direction::Subscribed, channel.as_ref().queue());
        let unread = move || counted.refused() + if is_subscribed { counted.replaced() } else { 0 };
        let endpoint = Arc::new(Endpoint::new::<M>(name, topic, direction, queue, unread)?);
        let is_other =
            |it: &Arc<Endpoint>| it.name == endpoint.name && it.dds_type != endpoint.dds_type;
        if self.watched.endpoints().iter().any(is_other) {
            let why = format!("the node has {} with another type than {}", endpoint.name, M::TYPE);
            return Err(Error::Invalid(why));
        }

        let (own, context) = (endpoint.clone(), self.context.clone());
        if is_subscribed {
            let writer = channel.writing_end()?;
            let from = node.create_subscription(&own.topic(&context)?, None);
            let from = from.map_err(|error| own.refused(error))?;
            threads.start("ros2-in", move |stop| {
                receiving::run(&from, writer, &own, &context, stop)
            })?;
        } else {
            let reader = channel.reading_end()?;
            let to = node.create_publisher(&own.topic(&context)?, None);
            let to = to.map_err(|error| own.refused(error))?;
            threads.start("ros2-out", move |stop| sending::run(&to, reader, &own, stop))?;
        }
        self.watched.endpoints().push(endpoint.clone());
        Ok(endpoint)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.name()).finish()
    }
}
