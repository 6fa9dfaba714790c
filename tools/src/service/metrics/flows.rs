//! The metrics of chains, pipelines and channels.

use dagrt::Runtime;

use super::families::{Families, label};
use crate::results::{ChainResults, FlowResults};

type Figure = fn(&ChainResults) -> Option<u64>;

#[rustfmt::skip]
const TIMES: [(&str, &str, Figure); 6] = [
    ("deadline", "The chain's deadline.", |it| it.deadline_ns),
    ("reaction_bound", "The proven bound on the chain's reaction time.", |it| it.reaction_bound_ns),
    ("age_bound", "The proven bound on the age of data at the chain's end.", |it| it.age_bound_ns),
    ("age_p50", "The median age so far.", |it| Some(it.age_ns?.p50)),
    ("age_p99", "The 99th percentile of the ages so far.", |it| Some(it.age_ns?.p99)),
    ("age_max", "The greatest age so far.", |it| Some(it.age_ns?.max)),
];

#[rustfmt::skip]
const COUNTS: [(&str, &str, Figure); 2] = [
    ("samples", "Ages that were measured.", |it| it.samples),
    ("misses", "Ages above the deadline.", |it| it.misses),
];

pub fn add(families: &mut Families, runtime: &Runtime) {
    let FlowResults { chains, channels } =
        FlowResults::new(&runtime.chain_records(), &runtime.channel_records());
    let samples = |figure: Figure, unit: f64| {
        chains.iter().filter_map(move |chain| {
            let kind = label("kind", if chain.pipeline { "pipeline" } else { "chain" });
            Some(([label("chain", &chain.name), kind].concat(), figure(chain)? as f64 / unit))
        })
    };
    for (name, help, figure) in TIMES {
        families.gauge(&format!("chain_{name}_seconds"), help, samples(figure, 1e9));
    }
    for (name, help, figure) in COUNTS {
        families.counter(&format!("chain_{name}_total"), help, samples(figure, 1.0));
    }
    let written =
        channels.iter().filter_map(|it| Some((label("channel", &it.name), it.written? as f64)));
    families.counter("channel_written_total", "Samples that were published.", written);
    let dropped =
        channels.iter().filter_map(|it| Some((label("channel", &it.name), it.dropped? as f64)));
    families.counter(
        "channel_dropped_total",
        "Samples that were written and not published.",
        dropped,
    );
}
