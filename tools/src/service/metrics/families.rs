//! Metric families in the making.

use dagrt::text::as_field;
use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

pub type Labels = Vec<LabelPair>;

/// The encoder escapes the value.
pub fn label(name: &str, value: &str) -> Labels {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(as_field(value));
    vec![pair]
}

#[derive(Default)]
pub struct Families(Vec<MetricFamily>);

impl Families {
    pub fn encode(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.0)
    }

    pub fn gauge(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.add(name, help, MetricType::GAUGE, samples, |metric, value| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        });
    }

    pub fn counter(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.add(name, help, MetricType::COUNTER, samples, |metric, value| {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        });
    }

    pub fn add<T>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        samples: impl IntoIterator<Item = (Labels, T)>,
        set: fn(&mut Metric, T),
    ) {
        let metric = |(labels, value)| {
            let mut metric = Metric::from_label(labels);
            set(&mut metric, value);
            metric
        };
        let mut family = MetricFamily::default();
        family.set_name(format!("dagrt_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(samples.into_iter().map(metric).collect());
        // The encoder refuses a family without samples.
        self.0.extend(Some(family).filter(|family| !family.get_metric().is_empty()));
    }
}
