//! Version 1: `channels` and `chains`, and whether the tasks fit them.

use std::collections::{BTreeMap, HashSet};

use super::error::{Fault, quoted};
use super::fields::{Field, Fields, within};
use super::yaml::Value;
use super::{limits, suggest};
use crate::model::{self, Arrivals, Chain, Channel, Task};

const CHANNEL_KEYS: &[&str] = &["name", "bytes", "queue"];
const CHAIN_KEYS: &[&str] = &["name", "tasks", "deadline", "arrivals"];
const ARRIVALS_KEYS: &[&str] = &["channel", "delay", "longest_gap"];

/// Those that the file declares, each with its line.
#[derive(Default)]
pub(super) struct Channels(BTreeMap<String, (Channel, usize)>);

impl Channels {
    pub(super) fn read(field: Field) -> Result<Self, Fault> {
        let mut all = BTreeMap::new();
        for item in field.list_or_nothing()? {
            let channel = channel(item).map_err(|fault| within(fault, "channel", item))?;
            let name = channel.name().to_owned();
            if let Some((first, line)) = all.insert(name, (channel, item.at().line())) {
                let name = quoted(first.name());
                let message = format!("the channel on line {line} is named {name} too; rename one");
                return Err(item.at().fault(message));
            }
        }
        Ok(Self(all))
    }

    pub(super) fn named(&self, field: Field) -> Result<&Channel, Fault> {
        let name = field.name()?;
        self.0.get(name).map(|(channel, _)| channel).ok_or_else(|| {
            let is_several =
                name.split([',', ' ']).next().is_some_and(|it| self.0.contains_key(it));
            let hint = is_several.then(|| "write several names like `[a, b]`".into());
            let hint =
                hint.or_else(|| suggest::did_you_mean(name, self.0.keys().map(String::as_str)));
            let hint =
                hint.unwrap_or_else(|| "declare it there, with its `name` and `bytes`".into());
            field.at().fault(format!("{} is not in `channels`; {hint}", quoted(name)))
        })
    }
}

fn channel(value: &Value) -> Result<Channel, Fault> {
    let fields = Fields::new(value, "a channel", CHANNEL_KEYS)?;
    let name = fields.required("name", "frames")?;
    let bytes = fields.required("bytes", "64")?.integer(0..=limits::OUTPUT_BYTES)?;
    let channel = Channel::new(name.name()?, bytes).map_err(|error| name.at().fault(error))?;
    let Some(queue) = fields.optional("queue") else { return Ok(channel) };
    let capacity = queue.integer(1..=model::limits::QUEUE)?;
    channel.with_queue(capacity).map_err(|error| queue.at().fault(error))
}

pub(super) fn chains(field: Field) -> Result<Vec<Chain>, Fault> {
    let mut lines = BTreeMap::new();
    let each = field.list_or_nothing()?.iter().map(|item| {
        let chain = chain(item).map_err(|fault| within(fault, "chain", item))?;
        let Some(line) = lines.insert(chain.name().to_owned(), item.at().line()) else {
            return Ok(chain);
        };
        let name = quoted(chain.name());
        Err(item.at().fault(format!("the chain on line {line} is named {name} too; rename one")))
    });
    each.collect()
}

fn chain(value: &Value) -> Result<Chain, Fault> {
    let fields = Fields::new(value, "a chain", CHAIN_KEYS)?;
    let name = fields.required("name", "see-to-act")?.name()?;
    let tasks = fields.required("tasks", "[camera, control]")?;
    let names = tasks.items().map(Field::name).collect::<Result<Vec<_>, _>>()?;
    let mut chain = Chain::new(name, names).map_err(|error| tasks.at().fault(error))?;
    if let Some(field) = fields.optional("arrivals") {
        chain = chain.with_arrivals(arrivals(field.value)?);
    }
    let Some(field) = fields.optional("deadline") else { return Ok(chain) };
    chain.with_deadline(field.duration()?).map_err(|error| field.at().fault(error))
}

fn arrivals(value: &Value) -> Result<Arrivals, Fault> {
    let fields = Fields::new(value, "a chain's `arrivals`", ARRIVALS_KEYS)?;
    let channel = fields.required("channel", "scans")?.name()?;
    let delay = fields.required("delay", "2ms")?;
    let arrivals =
        Arrivals::new(channel, delay.duration()?).map_err(|error| delay.at().fault(error))?;
    let Some(field) = fields.optional("longest_gap") else { return Ok(arrivals) };
    arrivals.with_longest_gap(field.duration()?).map_err(|error| field.at().fault(error))
}

/// A chain through a task that the file lacks is left to admission: a service may have that task.
pub(super) fn check(root: &Value, tasks: &[Task], chains: &[Chain]) -> Result<(), Fault> {
    let names: HashSet<&str> = tasks.iter().map(Task::name).collect();
    let is_whole = |chain: &&Chain| chain.tasks().iter().all(|task| names.contains(&**task));
    let whole: Vec<Chain> = chains.iter().filter(is_whole).cloned().collect();
    let Err(error) = model::routes(tasks, &whole) else { return Ok(()) };
    let (key, kind) = if error.is_of_chain { ("chains", "chain") } else { ("tasks", "task") };
    let items = root.get(key).and_then(Value::as_list).unwrap_or_default();
    let is_it = |item: &&Value| item.get("name").and_then(Value::as_text) == Some(&error.name);
    let item = items.iter().find(is_it).unwrap_or(root);
    Err(within(item.at().fault(crate::text::escaped(&error.cause)), kind, item))
}
