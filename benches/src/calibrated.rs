//! This host's overheads as `dagrt calibrate` gives them, and the shortest period admitted with them.

use std::time::Duration;

use dagrt::BoxError;
use dagrt::analysis::{Admission, Overheads, Test};
use dagrt::model::Idle;
use dagrt::units::us;

use crate::repeats::{Repeats, Steal};
use crate::report::{Report, Table, Target};
use crate::{Options, command, os, period};

type Get = fn(&Overheads) -> Duration;
type Set = fn(Overheads, Duration) -> Overheads;

const OVERHEADS: [(&str, Get, Set); 6] = [
    ("dispatch", Overheads::dispatch, Overheads::with_dispatch),
    ("continuation", Overheads::continuation, Overheads::with_continuation),
    ("preemption", Overheads::preemption, Overheads::with_preemption),
    ("migration", Overheads::migration, Overheads::with_migration),
    ("release_jitter", Overheads::release_jitter, Overheads::with_release_jitter),
    ("hand_off", Overheads::hand_off, Overheads::with_hand_off),
];

pub fn run(options: &Options, report: &mut Report) -> Result<(), BoxError> {
    let (dagrt, [first, second]) = (command::build()?, os::cpus());
    let calibrate = |idle: Idle| -> Result<Overheads, BoxError> {
        let flags = format!("calibrate --json --duration=2s --idle={idle} --cpus={first},{second}");
        let results = command::json(dagrt().args(flags.split(' ')))?;
        OVERHEADS.iter().try_fold(Overheads::ZERO, |overheads, (name, _, set)| {
            let time = results["overheads"][format!("{name}_ns")].as_u64();
            Ok(set(overheads, Duration::from_nanos(time.ok_or(format!("no {name} was measured"))?)))
        })
    };
    let mut runs = [Idle::Sleep, Idle::Awake].map(|idle| (idle, Vec::new(), Steal::default()));
    for _ in 0..options.repeats {
        for (idle, found, steal) in &mut runs {
            found.push(steal.during(|| calibrate(*idle))?);
        }
    }
    let each = |(_, found, steal): &(Idle, Vec<Overheads>, Steal), figure: &dyn Fn(&_) -> f64| {
        Repeats { figures: found.iter().map(figure).collect(), steal: *steal }
    };

    for (name, get, _) in OVERHEADS {
        let micros = |overheads: &Overheads| get(overheads).as_secs_f64() * 1e6;
        let [sleep, awake] = runs.each_ref().map(|run| each(run, &micros));
        let default = format!("{} us", get(&Overheads::default()).as_micros());
        let steal = sleep.steal.and(awake.steal).text();
        let cells = [format!("`{name}`"), sleep.text(" us"), awake.text(" us"), default, steal];
        let columns = ["Overhead", "`sleep`", "`awake`", "Default", "Steal"];
        report.row(Table::Overheads, &columns, cells.into());
    }
    let idle = options.idle.unwrap_or(Idle::Awake);
    for run in runs.iter().filter(|run| run.0 == idle) {
        for policy in options.policies() {
            let admission = Admission::new(2).policy(policy).test(Test::Best);
            let shortest =
                each(run, &|&found| shortest_period(&admission.clone().overheads(found)));
            let measure =
                format!("Shortest period admitted with calibrated overheads, `{idle}`, {policy}");
            report.alone(Table::Targets, &measure, " us", &shortest, Target::AtMost(100.0));
        }
    }
    Ok(())
}

/// In microseconds, to within a fiftieth.
fn shortest_period(admission: &Admission) -> f64 {
    let periods = std::iter::successors(Some(5), |period| Some(period + 1.max(period / 50)));
    let mut periods = periods.take_while(|&period| period < 1_000_000);
    let shortest = periods.find(|&period| admission.admits(&[period::chain(us(period))]));
    shortest.map_or(f64::INFINITY, |period| period as f64)
}
