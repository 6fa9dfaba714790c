//! The channels of tasks from files, whose samples are bytes that any of their processes can reach.
//!
//! The samples lie in an [arena](arena). Which of them a step may read or write is settled by the
//! runtime, in this process, and [passed on](table) as offsets. So a child that dies or scribbles holds
//! nothing that another task waits for, and a step that does not return publishes nothing.

mod arena;
pub mod table;
mod wires;

use std::sync::{Arc, Mutex, PoisonError, Weak};

use dagrt::TaskBuilder;
use dagrt::channel::raw::{RawChannel, WeakChannel};
use dagrt::model::{self, Channel, Task};
use dagrt::text::escaped;

use super::error::within;
use super::isolated;
use crate::process::Failure;
pub use arena::Arena;
pub use wires::Wires;

/// A channel lives for as long as any version of any task has it.
static OPEN: Mutex<Vec<(Channel, WeakChannel, Weak<Arena>)>> = Mutex::new(Vec::new());

/// One task's channels, in the order of [`model::channels`].
#[derive(Clone)]
pub struct Channels(Vec<(RawChannel, Arc<Arena>)>);

impl Channels {
    /// Finds those that other tasks have, and makes the rest.
    pub fn open(task: &Task) -> Result<Self, Failure> {
        check_queues(task)?;
        let each = model::channels(std::slice::from_ref(task)).into_iter().map(|channel| {
            open(channel).map_err(|why| {
                let (task, name) = (escaped(task.name()), escaped(channel.name()));
                Failure::host(format!("task `{task}`: cannot allocate the channel `{name}`: {why}"))
            })
        });
        each.collect::<Result<_, _>>().map(Self)
    }

    pub fn arenas(&self) -> Vec<Arc<Arena>> {
        self.0.iter().map(|(_, arena)| arena.clone()).collect()
    }

    pub fn connect(self, builder: &mut TaskBuilder) {
        self.0.into_iter().for_each(|(channel, _)| builder.connect(channel));
    }
}

/// The arenas among `all` that `channels` have, in their order.
pub fn arenas_of(channels: &[Channel], all: &[Arc<Arena>]) -> Vec<Arc<Arena>> {
    channels
        .iter()
        .filter_map(|it| all.iter().find(|arena| arena.channel() == it))
        .cloned()
        .collect()
}

fn open(channel: &Channel) -> Result<(RawChannel, Arc<Arena>), String> {
    let mut all = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    all.retain(|(.., arena)| arena.strong_count() > 0);
    let mut same = all.iter().filter(|(own, ..)| own == channel);
    if let Some(found) = same.find_map(|(_, raw, arena)| raw.upgrade().zip(arena.upgrade())) {
        return Ok(found);
    }
    let arena = Arc::new(Arena::new(channel).map_err(|error| error.to_string())?);
    let own = arena.clone();
    let grow = move |count| own.grow(count).inspect(|_| isolated::have_mapped(&own));
    let raw = RawChannel::new(channel.clone(), grow)?;
    all.push((channel.clone(), raw.downgrade(), Arc::downgrade(&arena)));
    Ok((raw, arena))
}

/// Two steps would be given the same drafts.
fn check_queues(task: &Task) -> Result<(), Failure> {
    for node in task.dag().nodes().iter().filter(|node| node.call().is_some()) {
        let is_shared = |it: &&Channel| task.writes().filter(|own| own == it).count() > 1;
        if let Some(queue) = node.writes().iter().filter(|it| it.queue().is_some()).find(is_shared)
        {
            let cause = format!(
                "another node writes the queue `{}` too; give each a queue of its own",
                escaped(queue.name())
            );
            return Err(within(task, node, Failure::input(cause)));
        }
    }
    Ok(())
}
