//! Deciding a graph's timing from its file and the user's flags, with no guess.

use std::collections::BTreeSet;
use std::time::Duration;

use dagrt::model::Task;
use dagrt::units::exact;

use super::dropped::listed;
use super::graph::Graph;
use super::settings::Settings;
use super::syntax::{Fault, quoted};
use super::time::{Round, Time};

/// A flag without which a graph cannot be imported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flag {
    Wcet,
    WcetAttribute,
    Unit,
    Period,
    Offset,
}

impl Flag {
    pub fn usage(self) -> &'static str {
        match self {
            Self::Wcet => "--wcet DURATION",
            Self::WcetAttribute => "--wcet-attribute NAME",
            Self::Unit => "--unit UNIT",
            Self::Period => "--period DURATION",
            Self::Offset => "--offset DURATION",
        }
    }
}

/// Everything that would have to be guessed, each with the flag that settles it.
pub fn missing_flags(graph: &Graph, settings: &Settings) -> Vec<(Flag, String)> {
    let mut open = Vec::new();
    let untimed = untimed(graph);
    if settings.wcet.is_none() && !untimed.is_empty() {
        let cause = if untimed.len() == graph.vertices().len() {
            let why = graph.open_wcets.map(|why| format!(", since {why}")).unwrap_or_default();
            format!("no node has an execution time{why}")
        } else {
            let names = listed(untimed.into_iter().map(quoted), 5);
            format!("some nodes have no execution time ({names})")
        };
        let fix = "add a `wcet` to each, or give one for all with --wcet, like `--wcet 1ms`";
        open.push(match graph.candidates().filter(|_| settings.wcet_attribute.is_none()) {
            Some(all) => (Flag::WcetAttribute, format!("{cause}, but nodes have {all}: name the right one with --wcet-attribute, or {fix}")),
            None => (Flag::Wcet, format!("{cause}: {fix}")),
        });
    }
    let unit = graph.unit.or(settings.unit);
    if unit.is_none() && has_bare_times(graph) {
        open.push((Flag::Unit, "its times have no unit: give --unit (ns, us, ms or s)".into()));
    }
    let several = |times: &[Time]| {
        // Any unit will do to tell bare numbers apart, and this one prints them as they are.
        let values = distinct(times, unit.unwrap_or(Duration::from_millis(1))).unwrap_or_default();
        let bare = unit.is_none() && times.iter().any(|time| time.needs_unit());
        let show = |&time: &Duration| match bare {
            true => (time.as_nanos() as f64 / 1e6).to_string(),
            false => exact(time),
        };
        (values.len() > 1).then(|| listed(values.iter().map(show), 5))
    };
    if settings.period.is_none() && graph.periods.is_empty() {
        open.push((Flag::Period, "it has no period: give --period, like `--period 10ms`".into()));
    }
    for (flag, what, times, given) in [
        (Flag::Period, "period", &graph.periods, settings.period),
        (Flag::Offset, "offset", &graph.offsets, settings.offset),
    ] {
        if let Some(values) = several(times).filter(|_| given.is_none()) {
            let fix = format!("give --{what} to release all nodes together, or split the graph");
            open.push((
                flag,
                format!("it has several {what}s ({values}) but a task has one: {fix}"),
            ));
        }
    }
    open
}

/// The graph as a task, with notes on everything that is not as the file had it.
pub fn task(
    mut graph: Graph,
    fallback_name: String,
    settings: &Settings,
) -> Result<(Task, Vec<String>), Fault> {
    let name = graph.name.take().filter(|name| !name.is_empty()).unwrap_or(fallback_name);
    convert(&graph, &name, settings)
        .map_err(|fault| fault.within(format!("task {}", quoted(&name))))
}

fn convert(graph: &Graph, name: &str, settings: &Settings) -> Result<(Task, Vec<String>), Fault> {
    let open = missing_flags(graph, settings);
    if !open.is_empty() {
        // No flag mends a cycle, so that is said first.
        graph.dag(|_| Duration::ZERO)?;
        let points: Vec<_> = open.into_iter().map(|(_, point)| point).collect();
        return Err(Fault::new(points.join(";\n  and ")));
    }
    let mut timing = Timing {
        unit: graph.unit.or(settings.unit).unwrap_or(Duration::from_nanos(1)),
        notes: graph.notes.clone(),
    };
    if settings.unit.is_some_and(|given| given != timing.unit) {
        timing.notes.push(format!("--unit is not used: the format counts {}", exact(timing.unit)));
    }
    let wcets = timing.wcets(graph, settings)?;
    let dag = graph.dag(|index| wcets[index])?;
    for time in graph.periods.iter().chain(&graph.deadlines) {
        if time.resolve(timing.unit, Round::Down)?.is_zero() {
            return Err(time.at.fault("a period or deadline must be at least 1ns"));
        }
    }
    let period = timing.one("period", &graph.periods, settings.period)?.unwrap_or_default();
    let mut task = Task::new(name, dag, period).map_err(Fault::new)?;
    match timing.one("deadline", &graph.deadlines, settings.deadline)? {
        Some(deadline) => task = task.with_deadline(deadline).map_err(Fault::new)?,
        None => timing.notes.push("the file has no deadline, so it is the period".into()),
    }
    if task.deadline() > period {
        let note = "the deadline is above the period; admission holds the task to its period \
                    unless you add `pipeline: true`";
        timing.notes.push(note.into());
    }
    if let Some(offset) = timing.one("offset", &graph.offsets, settings.offset)? {
        task = task.with_offset(offset).map_err(Fault::new)?;
    }
    timing.note_rounding(graph);
    timing.notes.extend(graph.dropped.notes());
    Ok((task, timing.notes))
}

struct Timing {
    unit: Duration,
    notes: Vec<String>,
}

impl Timing {
    fn wcets(&mut self, graph: &Graph, settings: &Settings) -> Result<Vec<Duration>, Fault> {
        let (untimed, given) = (untimed(graph), settings.wcet.unwrap_or_default());
        if !untimed.is_empty() {
            let names = listed(untimed.into_iter().map(quoted), 5);
            self.notes.push(format!("--wcet gives {} to {names}", exact(given)));
        }
        let resolve = |time: Time| time.resolve(self.unit, Round::Up);
        graph.vertices().iter().map(|vertex| vertex.wcet.map_or(Ok(given), resolve)).collect()
    }

    /// The file's one value for `what`; failing that the flag's; failing that the file's least.
    fn one(
        &mut self,
        what: &str,
        stated: &[Time],
        given: Option<Duration>,
    ) -> Result<Option<Duration>, Fault> {
        let values = distinct(stated, self.unit)?;
        let Some(&least) = values.first() else { return Ok(given) };
        let all = listed(values.iter().copied().map(exact), 5);
        if values.len() == 1 {
            if given.is_some_and(|given| given != least) {
                self.notes.push(format!("--{what} is not used: the file states {all}"));
            }
            return Ok(Some(least));
        }
        let chosen = given.unwrap_or(least);
        self.notes.push(format!("the {what}s {all} became one, {}", exact(chosen)));
        Ok(Some(chosen))
    }

    fn note_rounding(&mut self, graph: &Graph) {
        let bound = |time: Time, round| time.resolve(self.unit, round).ok();
        if times(graph).any(|time| bound(time, Round::Down) != bound(time, Round::Up)) {
            self.notes.push("rounded to whole nanoseconds: WCETs up, other times down".into());
        }
    }
}

fn distinct(times: &[Time], unit: Duration) -> Result<BTreeSet<Duration>, Fault> {
    times.iter().map(|time| time.resolve(unit, Round::Down)).collect()
}

fn times(graph: &Graph) -> impl Iterator<Item = Time> {
    let others = graph.periods.iter().chain(&graph.deadlines).chain(&graph.offsets);
    graph.vertices().iter().filter_map(|vertex| vertex.wcet).chain(others.copied())
}

fn has_bare_times(graph: &Graph) -> bool {
    times(graph).any(Time::needs_unit)
}

fn untimed(graph: &Graph) -> Vec<&str> {
    let untimed = graph.vertices().iter().filter(|vertex| vertex.wcet.is_none());
    untimed.map(|vertex| vertex.name.as_str()).collect()
}
