//! Writing the current version, laid out as people write it.

use std::fmt::{self, Display, Formatter, Write};

use super::contents::{Contents, VERSION, implied_hand_off, on_overrun_name};
use crate::analysis::{Overheads, Test};
use crate::model::{
    self, Call, Chain, Channel, Cores, Dag, Idle, NodeId, OnOverrun, Order, Pipeline, Policy,
    Release, Task, Trouble,
};
use crate::text::is_unprintable;
use crate::units::exact;

/// A file's text. Settings at their defaults are left out.
pub(super) struct Yaml<'a>(pub(super) &'a Contents);

impl Display for Yaml<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Contents { tasks, chains, cores, policy, idle, test, order, overheads } = self.0;
        writeln!(f, "version: {VERSION}")?;
        match cores {
            Cores::All => {}
            Cores::Count(count) => writeln!(f, "cores: {count}")?,
            Cores::Ids(ids) => writeln!(f, "cores: {ids:?}")?,
        }
        if *policy != Policy::default() {
            writeln!(f, "policy: {policy}")?;
        }
        if *idle != Idle::default() {
            writeln!(f, "idle: {idle}")?;
        }
        if *test != Test::default() {
            writeln!(f, "admission: {test}")?;
        }
        if *order != Order::default() {
            writeln!(f, "order: {order}")?;
        }
        if *overheads != Overheads::default() || overheads.states_dispatch() {
            writeln!(f, "overheads:")?;
            if overheads.states_dispatch() {
                writeln!(f, "  dispatch: {}", exact(overheads.dispatch()))?;
            }
            if overheads.states_continuation() {
                writeln!(f, "  continuation: {}", exact(overheads.continuation()))?;
            }
            writeln!(f, "  preemption: {}", exact(overheads.preemption()))?;
            writeln!(f, "  migration: {}", exact(overheads.migration()))?;
            writeln!(f, "  release_jitter: {}", exact(overheads.release_jitter()))?;
        }
        if overheads.hand_off() != implied_hand_off(*overheads) {
            writeln!(f, "  hand_off: {}", exact(overheads.hand_off()))?;
        }
        write_channels(f, &model::channels(tasks))?;
        write_chains(f, chains)?;
        writeln!(f, "tasks:{}", if tasks.is_empty() { " []" } else { "" })?;
        tasks.iter().try_for_each(|task| write_task(f, task))
    }
}

fn write_channels(f: &mut Formatter<'_>, channels: &[&Channel]) -> fmt::Result {
    channels.first().map_or(Ok(()), |_| writeln!(f, "channels:"))?;
    channels.iter().try_for_each(|channel| {
        write!(f, "  - {{name: {}, bytes: {}", Text(channel.name()), channel.bytes())?;
        channel.queue().map_or(Ok(()), |capacity| write!(f, ", queue: {capacity}"))?;
        writeln!(f, "}}")
    })
}

fn write_chains(f: &mut Formatter<'_>, chains: &[Chain]) -> fmt::Result {
    chains.first().map_or(Ok(()), |_| writeln!(f, "chains:"))?;
    chains.iter().try_for_each(|chain| {
        write!(f, "  - {{name: {}", Text(chain.name()))?;
        write_names(f, "tasks", chain.tasks().iter().map(String::as_str))?;
        chain.deadline().map_or(Ok(()), |deadline| write!(f, ", deadline: {}", exact(deadline)))?;
        writeln!(f, "}}")
    })
}

/// A further key of a mapping on one line, unless there is no name.
fn write_names<'a>(
    f: &mut Formatter<'_>,
    key: &str,
    mut names: impl Iterator<Item = &'a str>,
) -> fmt::Result {
    let Some(first) = names.next() else { return Ok(()) };
    write!(f, ", {key}: [{}", Text(first))?;
    names.try_for_each(|name| write!(f, ", {}", Text(name)))?;
    f.write_char(']')
}

fn write_release(f: &mut Formatter<'_>, task: &Task) -> fmt::Result {
    match task.release() {
        Release::Clock => {}
        Release::Channel(name) => writeln!(f, "    release: {{channel: {}}}", Text(name))?,
        Release::Stage => writeln!(f, "    release: trigger")?,
        other => writeln!(f, "    release: {}", other.name())?,
    }
    let times = [("tolerance", task.explicit_tolerance()), ("longest_gap", task.longest_gap())];
    for (key, time) in
        times.into_iter().filter(|_| task.handles().is_some() || *task.release() != Release::Clock)
    {
        time.map_or(Ok(()), |time| writeln!(f, "    {key}: {}", exact(time)))?;
    }
    match task.pipeline() {
        None => Ok(()),
        Some(Pipeline::Automatic) => writeln!(f, "    pipeline: true"),
        Some(Pipeline::Stages(most)) => writeln!(f, "    pipeline: {most}"),
    }
}

fn write_task(f: &mut Formatter<'_>, task: &Task) -> fmt::Result {
    writeln!(f, "  - name: {}", Text(task.name()))?;
    writeln!(f, "    period: {}", exact(task.period()))?;
    if let Some(deadline) = task.explicit_deadline() {
        writeln!(f, "    deadline: {}", exact(deadline))?;
    }
    if !task.offset().is_zero() {
        writeln!(f, "    offset: {}", exact(task.offset()))?;
    }
    write_release(f, task)?;
    if task.backlog() > 0 {
        writeln!(f, "    backlog: {}", task.backlog())?;
    }
    if task.on_overrun() != OnOverrun::default() {
        writeln!(f, "    on_overrun: {}", on_overrun_name(task.on_overrun()))?;
    }
    if let Some(isolation) = task.explicit_isolation() {
        writeln!(f, "    isolation: {}", isolation.name())?;
    }
    if let Some(watch) = task.handles() {
        let when = watch.troubles().map(Trouble::name).collect::<Vec<_>>().join(", ");
        let (name, count) = (Text(watch.task()), watch.in_a_row());
        writeln!(f, "    handles: {{task: {name}, when: [{when}], in_a_row: {count}}}")?;
    }
    if let Some(core) = task.core() {
        writeln!(f, "    core: {core}")?;
    }
    writeln!(f, "    nodes:")?;
    task.dag().ids().try_for_each(|id| write_node(f, task.dag(), id))
}

fn write_node(f: &mut Formatter<'_>, dag: &Dag, id: NodeId) -> fmt::Result {
    let node = dag.node(id);
    write!(f, "      - {{name: {}, wcet: {}", Text(node.name()), exact(node.wcet()))?;
    write_names(f, "after", dag.predecessors(id).iter().map(|&from| dag.node(from).name()))?;
    write_names(f, "reads", node.reads().iter().map(Channel::name))?;
    write_names(f, "writes", node.writes().iter().map(Channel::name))?;
    match node.work() {
        None => {}
        Some(work) if work.min() == work.max() => write!(f, ", work: {}", exact(work.min()))?,
        Some(work) => {
            write!(f, ", work: {{min: {}, max: {}}}", exact(work.min()), exact(work.max()))?
        }
    }
    if let Some(core) = node.core() {
        write!(f, ", core: {core}")?;
    }
    if node.same_thread() {
        f.write_str(", same_thread: true")?;
    }
    if let Some(call) = node.call() {
        write_call(f, call)?;
    }
    writeln!(f, "}}")
}

fn write_call(f: &mut Formatter<'_>, call: &Call) -> fmt::Result {
    let library = call.library().to_string_lossy();
    write!(f, ", call: {{library: {}, symbol: {}", Text(&library), Text(call.symbol()))?;
    if !call.config().is_empty() {
        write!(f, ", config: {}", Text(call.config()))?;
    }
    if call.output_bytes() > 0 {
        write!(f, ", output_bytes: {}", call.output_bytes())?;
    }
    f.write_char('}')
}

/// A scalar that every YAML reader, of version 1.1 or 1.2, takes as this very text.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        const RESERVED: [&str; 9] = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];
        let text = self.0;
        let start = text.trim_start_matches('.');
        let word = text.starts_with(|c: char| c.is_alphabetic()) || start.starts_with('/');
        if word
            && text.chars().all(|c| c.is_alphanumeric() || "_-./".contains(c))
            && !RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(text))
        {
            return f.write_str(text);
        }
        f.write_char('"')?;
        for c in text.chars() {
            match c {
                '"' | '\\' => write!(f, "\\{c}")?,
                '\n' => f.write_str("\\n")?,
                '\u{a0}' | '\u{fffd}'..='\u{ffff}' => escape(f, c)?,
                _ if is_unprintable(c) => escape(f, c)?,
                _ => f.write_char(c)?,
            }
        }
        f.write_char('"')
    }
}

fn escape(f: &mut Formatter<'_>, c: char) -> fmt::Result {
    write!(f, "\\u{:04x}", u32::from(c))
}
