//! The report: one page that needs no network. Words and tables are HTML; the scripts in `page/`
//! draw the plots, the timeline and the DAGs from the data at the end.

mod flows;
mod settings;

use std::fmt::{self, Display};
use std::io::{self, Write};

use super::data::{
    Data, IncidentRecord, Origin, TaskRecord, all_broken_bounds, broken_bounds, totals,
};
use super::page_data::{PageData, is_over_wcet};
use super::text::{self, SUBTASK_COLUMNS};
use crate::output::{count, printable, time};
use crate::results::{Columns, Counts, placement};

const STYLE: &str = include_str!("../page/style.css");
const SCRIPTS: [&str; 6] = [
    include_str!("../page/common.js"),
    include_str!("../page/tails.js"),
    include_str!("../page/lanes.js"),
    include_str!("../page/timeline.js"),
    include_str!("../page/dag.js"),
    include_str!("../page/flow.js"),
];
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:";
/// Further tasks' DAGs are folded away until they are asked for.
const OPEN_TASKS: usize = 8;
/// A longer table of subtasks is folded away, behind one of the tightest.
const SUBTASKS_SHOWN: usize = 12;
const SUBTASKS_LISTED: usize = 2000;
/// A longer table of steps is folded away.
const STEPS_SHOWN: usize = 24;
const STEPS_LISTED: usize = 2000;

/// Users' text, which stays text.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        printable(self.0).chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            c => write!(f, "{c}"),
        })
    }
}

pub fn write(out: &mut impl Write, title: &str, data: &Data) -> io::Result<()> {
    let title = Text(title);
    writeln!(
        out,
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <link rel=\"icon\" href=\"data:,\">\n<title>dagrt: {title}</title>\n\
         <style>\n{STYLE}</style>\n<main>\n<p class=\"source\">dagrt report on {title}</p>"
    )?;
    verdict(out, data)?;
    tasks(out, data)?;
    flows::write(out, data)?;
    causes(out, data)?;
    if data.setting.origin != Origin::Rejection {
        plots(out, data)?;
    }
    steps(out, data)?;
    dags(out, data)?;
    settings::write(out, data)?;
    // `<` occurs only in strings, where the escape means the same and cannot end the element.
    let json = serde_json::to_string(&PageData::new(data))?.replace('<', "\\u003c");
    writeln!(out, "</main>\n<div id=\"tip\" hidden></div>")?;
    writeln!(out, "<script id=\"data\" type=\"application/json\">{json}</script>")?;
    writeln!(out, "<script>\n\"use strict\";\n{}</script>\n</html>", SCRIPTS.join("\n"))
}

fn verdict(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let Counts { jobs, misses, skipped, failures, .. } = totals(data);
    let misses = misses.saturating_add(super::data::flows(data).misses());
    let broken = all_broken_bounds(data);
    let counted = |number: u64, noun| count(number as usize, noun);
    let (class, headline) = match data.setting.origin {
        Origin::Rejection => ("bad", "Rejected".into()),
        _ if misses > 0 => ("bad", format!("{} missed", counted(misses, "deadline"))),
        _ if failures > 0 => ("bad", format!("{} failed", counted(failures, "dag-job"))),
        _ if skipped > 0 => ("bad", format!("{} skipped", counted(skipped, "release"))),
        _ if jobs == 0 => ("warning", "No dag-job ran".into()),
        _ if broken > 0 => {
            ("warning", format!("Every deadline met, {} broken", counted(broken, "bound")))
        }
        _ if !data.setting.admitted => ("warning", "Every deadline met, but not admitted".into()),
        _ => ("good", "Every deadline met".to_owned()),
    };
    writeln!(out, "<header id=\"verdict\" class=\"{class}\">\n<h1>{headline}</h1>")?;
    writeln!(out, "<p>{}</p>", Text(&text::verdict_line(data)))?;
    if data.setting.origin != Origin::Rejection {
        writeln!(out, "<p>In {}, {}</p>", time(data.setting.end_ns), text::summary(data))?;
    }
    if let Some(rejection) = &data.setting.rejection {
        writeln!(out, "<pre>{}</pre>", Text(rejection.trim_end()))?;
    }
    for warning in &data.setting.warnings {
        writeln!(out, "<p class=\"note\">Warning: {}</p>", Text(warning))?;
    }
    writeln!(out, "</header>")
}

/// Each row has a class and its cells.
fn table(
    out: &mut impl Write,
    class: &str,
    columns: &[&str],
    rows: impl IntoIterator<Item = (&'static str, Vec<String>)>,
) -> io::Result<()> {
    write!(out, "<div class=\"scroll\"><table class=\"{class}\"><thead><tr>")?;
    columns.iter().try_for_each(|column| write!(out, "<th>{column}</th>"))?;
    writeln!(out, "</tr></thead><tbody>")?;
    for (class, cells) in rows {
        write!(out, "<tr class=\"{class}\">")?;
        cells.iter().try_for_each(|cell| write!(out, "<td>{}</td>", Text(cell)))?;
        writeln!(out, "</tr>")?;
    }
    writeln!(out, "</tbody></table></div>")
}

fn tasks(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let row = |task: &TaskRecord| {
        let class = match (task.misses, broken_bounds(task)) {
            (0, 0) => "",
            (0, _) => "warning",
            _ => "bad",
        };
        Columns::RECORDING.lines(&task.into()).map(move |cells| (class, cells))
    };
    writeln!(out, "<section id=\"tasks\"><h2>Response times</h2>")?;
    table(out, "figures", &Columns::RECORDING.titles(), data.tasks.iter().flat_map(row))?;
    write!(
        out,
        "<p class=\"note\">The bound is proven. Simulated is the worst case of the ideal schedule. \
         The margin is the deadline less the longest response."
    )?;
    text::caveats(data).try_for_each(|note| write!(out, " Note: {note}."))?;
    writeln!(out, "</p></section>")
}

fn causes(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let groups = text::groups(data);
    if groups.is_empty() {
        return Ok(());
    }
    let row = |out: &mut dyn Write,
               task: &TaskRecord,
               cause,
               counts_text: &str,
               explanation: &str,
               shown: Option<&IncidentRecord>| {
        let (name, explanation) = (Text(&task.name), Text(explanation));
        write!(
            out,
            "<tr><td>{name}</td><td><b>{cause}</b></td><td>{counts_text}</td><td>{explanation}</td><td>"
        )?;
        if let Some(incident) = shown {
            let from = incident.release_ns;
            let to = from.saturating_add(incident.response_ns.unwrap_or(task.deadline_ns));
            if data.covers(from, from) {
                write!(out, "<button data-show=\"{from},{to},{}\">Show</button>", incident.task)?;
            }
        }
        writeln!(out, "</td></tr>")
    };
    let open =
        "<div class=\"scroll\"><table class=\"causes\"><thead><tr><th>task</th><th>cause</th>";
    writeln!(out, "<section id=\"causes\"><h2>Why dag-jobs were late</h2>")?;
    writeln!(out, "{open}<th>dag-jobs</th><th>the worst</th><th></th></tr></thead><tbody>")?;
    for group in &groups {
        row(
            out,
            group.task,
            group.count.cause,
            &group.counts_text(),
            &group.explanation(),
            group.worst,
        )?;
    }
    let unlisted = match data.losses.incidents {
        0 => String::new(),
        more => format!(" ({more} more are only counted)"),
    };
    let listed = count(data.incidents.len(), "late dag-job");
    writeln!(
        out,
        "</tbody></table></div>\n<details><summary>{listed}, one by one{unlisted}</summary>"
    )?;
    writeln!(out, "{open}<th>released</th><th>what happened</th><th></th></tr></thead><tbody>")?;
    for incident in &data.incidents {
        let (task, released) = (&data.tasks[incident.task], time(incident.release_ns));
        row(out, task, incident.cause, &released, &text::explanation(incident), Some(incident))?;
    }
    writeln!(out, "</tbody></table></div></details>")?;
    if let Some(advice) = text::advice(data) {
        writeln!(out, "<p class=\"note\">{}</p>", Text(&advice))?;
    }
    writeln!(out, "</section>")
}

fn plots(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let losses = text::schedule_losses(data).map(|note| format!(" Note: {note}."));
    let losses = losses.unwrap_or_default();
    writeln!(
        out,
        r#"<section><h2>Tail latency</h2>
<noscript>The plots, the timeline and the DAGs need JavaScript.</noscript>
<div id="tails"></div></section>
<section id="schedule"><h2>Timeline</h2>
<div class="controls">
<button id="zoom-in">Zoom in</button><button id="zoom-out">Zoom out</button>
<button id="zoom-all">Whole run</button>
<button id="previous-late">Previous late</button><button id="next-late">Next late</button>
<select id="worst" aria-label="Show a task's worst response"></select>
<output id="range"></output>
</div>
<canvas id="timeline" tabindex="0" role="img" aria-label="What ran on each core"></canvas>
<p class="note">Scroll to zoom, drag to move, point for details. A dag-job's bar runs from its release
to its end: amber past the bound, red past the deadline, which the tick marks. On a core, a black edge
is a preemption and a notch a migration. &#9660; is an overrun, &#215; a skipped release, and a
purple band a stall of the host.{losses}</p></section>"#
    )
}

fn steps(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let placements = text::placements(data);
    let named = placements.iter().map(|(name, placement)| (*name, placement));
    let (rows, more) = placement::rows(named, STEPS_LISTED);
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "<section id=\"placement\"><h2>Placement{}</h2>\n<p class=\"note\">A step's subtasks run one \
         after another on its core. Counted from each release, the step is ready by the time it \
         opens and has ended when it closes. Each core runs the ready step that closes first.</p>\n\
         <details{}><summary>{}{}</summary>",
        if data.setting.admitted { "" } else { " without a guarantee" },
        if rows.len() <= STEPS_SHOWN { " open" } else { "" },
        count(rows.len(), "step"),
        if more > 0 { format!(" ({more} more are in the JSON results)") } else { String::new() },
    )?;
    table(out, "steps", &placement::COLUMNS, rows.into_iter().map(|row| ("", row)))?;
    writeln!(out, "</details></section>")
}

fn dags(out: &mut impl Write, data: &Data) -> io::Result<()> {
    writeln!(out, "<section id=\"dags\"><h2>DAGs and their subtasks</h2>")?;
    writeln!(
        out,
        "<p class=\"note\">The critical path is orange. A subtask is filled red if its CPU time \
         passed its WCET by more than 100 us.</p>"
    )?;
    for (index, task) in data.tasks.iter().enumerate() {
        let sum = |nodes: &mut dyn Iterator<Item = usize>| {
            time(nodes.fold(0, |sum: u64, node| sum.saturating_add(task.nodes[node].wcet_ns)))
        };
        writeln!(
            out,
            "<details data-task=\"{index}\"{}><summary><b>{}</b> {}, period {}, volume {}, \
             critical path {}</summary><div class=\"task\"><div class=\"dag\"></div><div>",
            if index < OPEN_TASKS { " open" } else { "" },
            Text(&task.name),
            count(task.nodes.len(), "subtask"),
            time(task.period_ns),
            sum(&mut (0..task.nodes.len())),
            sum(&mut task.critical_path.iter().copied()),
        )?;
        if task.nodes.iter().any(|node| node.execution_ns.is_some()) {
            subtasks(out, task, SUBTASKS_SHOWN)?;
            if task.nodes.len() > SUBTASKS_SHOWN {
                let listed = task.nodes.len().min(SUBTASKS_LISTED);
                write!(
                    out,
                    "<details><summary>Those use most of their WCET. Show {listed}</summary>"
                )?;
                subtasks(out, task, SUBTASKS_LISTED)?;
                write!(out, "</details>")?;
            }
        }
        writeln!(out, "</div></div></details>")?;
    }
    writeln!(out, "</section>")
}

fn subtasks(out: &mut impl Write, task: &TaskRecord, most: usize) -> io::Result<()> {
    let mut nodes: Vec<_> = task.nodes.iter().map(|node| ((), node)).collect();
    text::keep_tightest(&mut nodes, most);
    let rows = nodes.into_iter().map(|((), node)| {
        (if is_over_wcet(node) { "bad" } else { "" }, text::subtask_row(node.name.clone(), node))
    });
    table(out, "figures", &SUBTASK_COLUMNS, rows)
}
