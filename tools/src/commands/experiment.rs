//! `dagrt experiment`: the acceptance plots of Dong and Liu's paper, as CSV and SVG.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use dagrt::text::escaped;

use crate::input::cores_parser;
use crate::output::atomic::{Draft, Durability};
use crate::output::{self, Table};
use crate::process::{Exit, Failure, Outcome};
use crate::study::acceptance::{Experiment, Panel, utilization};
use crate::study::criterion::Criterion;
use crate::study::generator::{LOADS, PATHS};
use crate::study::plot::Plot;

const CLOSED_FORMS: &str =
    "theorem1,sigma-search,capacity,density,unsafe-capacity-2014,unsafe-shortcut";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder for acceptance.csv and the plots; those of an earlier run are replaced
    #[arg(long, short, value_name = "DIR", default_value = "acceptance")]
    out: PathBuf,
    /// The numbers of cores, with commas between them
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "8,16", value_parser = cores_parser())]
    cores: Vec<usize>,
    /// The tests to compare. work-function, rta, best and lanes take much longer than the others
    #[arg(long, alias = "test", value_name = "NAMES", value_delimiter = ',', default_value = CLOSED_FORMS, value_parser = Criterion::parser(false))]
    tests: Vec<Criterion>,
    /// Random sets for each point
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    sets: u32,
    /// The same seed gives the same results, on any number of threads
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The most threads to use [default: one for each CPU]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

pub fn run(args: Args) -> Outcome {
    let folder = &args.out;
    // Before the long run, so that none is lost to a folder that cannot be written.
    std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder)).map_err(
        |error| {
            Failure::input(format!(
                "cannot write into the folder {}: {error}",
                escaped(folder.display())
            ))
        },
    )?;
    let (cores, criteria) = (distinct(args.cores), distinct(args.tests));
    let experiment = Experiment { cores, criteria, sets: args.sets, seed: args.seed };
    let panels = experiment.run(args.threads);

    save(folder, "acceptance.csv", &experiment.csv(&panels))?;
    for panels in panels.chunks(PATHS.len()) {
        let name = format!("m{}-{}.svg", panels[0].cores, LOADS[panels[0].load].0);
        save(folder, &name, &Plot { experiment: &experiment, panels }.to_string())?;
    }
    output::text(format!(
        "The total utilisation up to which every set is admitted\n\n{}\nWrote acceptance.csv and {} \
         plots to {}",
        summary(&experiment, &panels),
        panels.len() / PATHS.len(),
        escaped(folder.display()),
    ))?;
    Ok(Exit::Success)
}

fn summary(experiment: &Experiment, panels: &[Panel]) -> Table {
    let names = experiment.criteria.iter().map(|criterion| criterion.name());
    let mut table =
        Table::new(&["cores, tasks, paths"].into_iter().chain(names).collect::<Vec<_>>());
    for panel in panels {
        let name = format!("{}, {}, {}", panel.cores, LOADS[panel.load].0, PATHS[panel.path].0);
        let reach = |passed: &Vec<u32>| {
            let points = passed.iter().take_while(|&&count| count == experiment.sets).count();
            format!("{:.1}", points.checked_sub(1).map_or(0.0, utilization))
        };
        table.row([name].into_iter().chain(panel.passed.iter().map(reach)));
    }
    table
}

fn distinct<T: PartialEq>(items: Vec<T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}

fn save(folder: &Path, name: &str, text: &str) -> Result<(), Failure> {
    let path = folder.join(name);
    let write = || Draft::new(&path, 0o666)?.save(text.as_bytes(), Durability::None);
    write().map_err(|error| {
        Failure::host(format!("cannot write {}: {error}", escaped(path.display())))
    })
}
