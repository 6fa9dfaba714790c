//! The page's last section: what the set ran under, and what was found on the host.

use std::io::{self, Write};

use dagrt::model::Policy;

use super::{Text, table};
use crate::output::time;
use crate::report::data::Data;

pub fn write(out: &mut impl Write, data: &Data) -> io::Result<()> {
    let setting = &data.setting;
    let heading = if setting.host.is_some() { "Settings and host" } else { "Settings" };
    let overheads = [
        setting.dispatch_ns,
        setting.preemption_ns,
        setting.migration_ns,
        setting.release_jitter_ns,
    ];
    let [dispatch, preemption, migration, jitter] = overheads.map(time);
    let continuation =
        setting.continuation_ns.map(|it| format!("{} for a continuation, ", time(it)));
    let has_order = setting.policy != Policy::Lanes.name();
    let order = has_order.then(|| format!(", order {}", Text(&setting.order)));
    writeln!(
        out,
        "<section id=\"host\"><h2>{heading}</h2><p>Policy {}{}{}. Admission counted overheads of \
         {dispatch} for a dispatch, {}{preemption} for a preemption, {migration} for a migration and \
         {jitter} of release jitter.{}</p>",
        Text(&setting.policy),
        order.unwrap_or_default(),
        setting.idle.as_ref().map(|idle| format!(", idle {}", Text(idle))).unwrap_or_default(),
        continuation.unwrap_or_default(),
        setting.hand_off_ns.map_or(String::new(), |cost| format!(
            " A hand-off to an isolated task counted {}.",
            time(cost)
        )),
    )?;
    if let Some(host) = &setting.host {
        let [kernel, processor] =
            [&host.kernel, &host.processor].map(|fact| Text(fact.as_deref().unwrap_or("unknown")));
        writeln!(out, "<p>Linux {kernel}, processor {processor}, CPUs {:?}.</p>", setting.cpus)?;
        let rows = host.findings.iter().map(|finding| {
            let class = match finding.status.as_str() {
                "blocker" => "bad",
                "warning" => "warning",
                _ => "",
            };
            let fix = finding.fix.clone().unwrap_or_default();
            (
                class,
                vec![finding.topic.clone(), finding.status.clone(), finding.detail.clone(), fix],
            )
        });
        table(out, "findings", &["check", "status", "found", "fix"], rows)?;
    }
    writeln!(out, "</section>")
}
