//! `dagrt doctor`: what this host offers a real-time process, and what to change.

use dagrt::host::{Finding, Host, Status};
use dagrt::model::{Cores, limits};
use serde::Serialize;

use crate::output;
use crate::process::{Exit, Outcome};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The kernel ids of the CPUs to check, such as 2,3 [default: every CPU this process may use]
    #[arg(long, value_name = "IDS", value_delimiter = ',', value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(..limits::CORES as u64))]
    cpus: Vec<usize>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    realtime: bool,
    kernel: Option<String>,
    processor: Option<String>,
    cpus: &'a [usize],
    findings: Vec<FindingJson<'a>>,
}

#[derive(Serialize)]
struct FindingJson<'a> {
    topic: &'a str,
    status: &'a str,
    detail: &'a str,
    fix: Option<&'a str>,
}

impl<'a> From<&'a Finding> for FindingJson<'a> {
    fn from(finding: &'a Finding) -> Self {
        let (topic, status) = (finding.topic(), finding.status().name());
        Self { topic, status, detail: finding.detail(), fix: finding.fix() }
    }
}

pub fn run(args: Args) -> Outcome {
    let cpus = if args.cpus.is_empty() { Cores::All.cpus().unwrap_or_default() } else { args.cpus };
    let host = Host::inspect();
    let findings = host.findings(&cpus);
    let can_start = findings.iter().all(|finding| finding.status() != Status::Blocker);

    if args.json {
        output::json(&Results {
            realtime: can_start,
            kernel: host.kernel(),
            processor: host.processor(),
            cpus: &cpus,
            findings: findings.iter().map(FindingJson::from).collect(),
        })?;
    } else {
        let known = |fact: Option<String>| fact.unwrap_or_else(|| "unknown".into());
        let mut text = format!(
            "Linux {}, processor {}, CPUs {cpus:?}\n\n",
            known(host.kernel()),
            known(host.processor())
        );
        for finding in &findings {
            text += &format!(
                "{:<8} {:<17} {}\n",
                finding.status().name(),
                finding.topic(),
                finding.detail()
            );
            text.extend(finding.fix().map(|fix| format!("{:<26} fix: {fix}\n", "")));
        }
        text += if can_start {
            "\nReal-time mode can start."
        } else {
            "\nReal-time mode cannot start; runs will be best-effort."
        };
        output::text(text)?;
    }
    Ok(if can_start { Exit::Success } else { Exit::Host })
}
