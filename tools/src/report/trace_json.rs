//! The kept schedule as Trace Event JSON: a track for each core, each task's dag-jobs, and the host.

use std::io::{self, Write};

use dagrt::trace::Cause;
use serde::Serialize;

use super::data::{Begin, Data, End, JobRecord, Mark, MarkKind, Span};

const CORES: usize = 1;
const DAG_JOBS: usize = 2;
const HOST: usize = 3;

/// One event, with the format's own keys. Which of them it has depends on its phase, `ph`.
#[derive(Default, Serialize)]
struct Event<'a> {
    ph: &'static str,
    #[serde(rename = "s", skip_serializing_if = "Option::is_none")]
    scope: Option<&'static str>,
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    cat: Option<&'static str>,
    pid: usize,
    tid: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    id2: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ts: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dur: Option<f64>,
    args: Args<'a>,
}

/// What ties the end of an interval to its beginning.
#[derive(Serialize)]
struct Id {
    local: String,
}

/// What a viewer shows for the event that is selected.
#[derive(Clone, Serialize)]
#[serde(untagged)]
enum Args<'a> {
    Empty {},
    Track {
        name: String,
    },
    Subtask {
        task: &'a str,
        node: &'a str,
        job: u64,
        begin: Begin,
        end: End,
        wcet_ns: u64,
        execution_ns: Option<u64>,
    },
    DagJob {
        job: u64,
        response_ns: Option<u64>,
        deadline_ns: u64,
        missed: bool,
        cause: Option<Cause>,
    },
    Mark {
        job: Option<u64>,
        node: Option<&'a str>,
        #[serde(flatten)]
        amount: Option<Amount>,
    },
}

impl Default for Args<'_> {
    fn default() -> Self {
        Self::Empty {}
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
enum Amount {
    ExecutionNs(u64),
    Count(u64),
}

pub fn write(out: &mut impl Write, data: &Data) -> io::Result<()> {
    out.write_all(b"{\"displayTimeUnit\":\"ns\",\"traceEvents\":[")?;
    let gaps = data.windows.windows(2).map(|pair| (pair[0].1, pair[1].0));
    let lead = data.windows.first().filter(|first| first.0 > 0).map(|first| (0, first.0));
    let gaps = lead.into_iter().chain(gaps).enumerate();
    let events = names(data)
        .chain(data.spans.iter().map(|each| span(data, each)))
        .chain(data.jobs.iter().flat_map(|each| dag_job(data, each)))
        .chain(data.marks.iter().enumerate().flat_map(|(index, each)| mark(data, index, each)))
        .chain(gaps.flat_map(|(index, gap)| {
            interval(HOST, "not kept", format!("gap {index}"), gap, Args::Empty {})
        }));
    for (index, event) in events.enumerate() {
        out.write_all(if index == 0 { b"\n" } else { b",\n" })?;
        serde_json::to_writer(&mut *out, &event)?;
    }
    out.write_all(b"\n]}\n")
}

/// The format's times are microseconds.
fn micros(ns: u64) -> f64 {
    ns as f64 / 1000.0
}

fn names(data: &Data) -> impl Iterator<Item = Event<'_>> {
    let name = |what: &str, pid, tid, name| Event {
        ph: "M",
        name: what.into(),
        pid,
        tid,
        args: Args::Track { name },
        ..Event::default()
    };
    let processes = [(CORES, "cores"), (DAG_JOBS, "dag-jobs"), (HOST, "host")];
    let cores = (0..data.setting.cores).map(move |core| {
        let cpu = data.setting.cpus.get(core).map(|cpu| format!(" (CPU {cpu})"));
        name(
            "thread_name",
            CORES,
            core_track(core),
            format!("core {core}{}", cpu.unwrap_or_default()),
        )
    });
    let processes = processes.map(|(pid, title)| name("process_name", pid, pid, title.into()));
    processes.into_iter().chain(cores)
}

/// Viewers take thread ids as global, and one that equals a process id as that process's.
fn core_track(core: usize) -> usize {
    10 + core
}

fn span<'a>(data: &'a Data, span: &Span) -> Event<'a> {
    let task = &data.tasks[span.task];
    let node = &task.nodes[span.node];
    Event {
        ph: "X",
        name: format!("{}/{}", task.name, node.name),
        cat: Some("subtask"),
        pid: CORES,
        tid: core_track(span.core),
        ts: Some(micros(span.start_ns)),
        dur: Some(micros(span.end_ns - span.start_ns)),
        args: Args::Subtask {
            task: &task.name,
            node: &node.name,
            job: span.job,
            begin: span.begin,
            end: span.end,
            wcet_ns: node.wcet_ns,
            execution_ns: span.execution_ns,
        },
        ..Event::default()
    }
}

/// As asynchronous events, since two may overlap without one holding the other.
fn interval<'a>(
    pid: usize,
    name: &str,
    id: String,
    (from, to): (u64, u64),
    args: Args<'a>,
) -> Vec<Event<'a>> {
    let edge = |ph, time, args| Event {
        ph,
        name: name.into(),
        cat: Some(if pid == DAG_JOBS { "dag-job" } else { "host" }),
        pid,
        tid: pid,
        id2: Some(Id { local: id.clone() }),
        ts: Some(micros(time)),
        args,
        ..Event::default()
    };
    vec![edge("b", from, args), edge("e", to.max(from), Args::Empty {})]
}

fn instant(name: String, time: u64, args: Args) -> Event {
    Event {
        ph: "i",
        scope: Some("p"),
        name,
        cat: Some("mark"),
        pid: DAG_JOBS,
        tid: DAG_JOBS,
        ts: Some(micros(time)),
        args,
        ..Event::default()
    }
}

fn dag_job<'a>(data: &'a Data, job: &JobRecord) -> Vec<Event<'a>> {
    let task = &data.tasks[job.task];
    let args = Args::DagJob {
        job: job.job,
        response_ns: job.response_ns(),
        deadline_ns: task.deadline_ns,
        missed: job.missed,
        cause: job.cause,
    };
    let deadline = job.release_ns.saturating_add(task.deadline_ns);
    let miss = job.missed.then(|| instant(format!("miss: {}", task.name), deadline, args.clone()));
    let times = (job.release_ns, job.end_ns.unwrap_or(data.setting.end_ns));
    let mut events =
        interval(DAG_JOBS, &task.name, format!("job {} {}", job.task, job.job), times, args);
    events.extend(miss);
    events
}

fn mark<'a>(data: &'a Data, index: usize, mark: &Mark) -> Vec<Event<'a>> {
    let task = mark.task.map(|task| &data.tasks[task]);
    let node = task.zip(mark.node).map(|(task, node)| &*task.nodes[node].name);
    let (what, amount) = match mark.kind {
        MarkKind::Stall => {
            let name = format!("stall of core {}", mark.core.unwrap_or(0));
            let times = (mark.time_ns.saturating_sub(mark.amount), mark.time_ns);
            return interval(HOST, &name, format!("stall {index}"), times, Args::Empty {});
        }
        MarkKind::Overrun => ("overrun", Some(Amount::ExecutionNs(mark.amount))),
        MarkKind::Blocked => ("blocked", Some(Amount::ExecutionNs(mark.amount))),
        MarkKind::Demotion => ("demotion", None),
        MarkKind::Skip => ("skip", Some(Amount::Count(mark.amount))),
        MarkKind::Lost => ("lost events", Some(Amount::Count(mark.amount))),
    };
    let name = task.map_or(what.into(), |task| format!("{what}: {}", task.name));
    vec![instant(name, mark.time_ns, Args::Mark { job: mark.job, node, amount })]
}
