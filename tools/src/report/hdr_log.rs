//! Response times as an HdrHistogram interval log: one histogram for each task and second.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use super::data::JobRecord;
use crate::output::Destination;

const INTERVAL: Duration = Duration::from_secs(1);
/// Values are nanoseconds; the log's own column of maxima is by custom in milliseconds.
const MAX_DIVISOR: f64 = 1e6;

/// The time in which dag-jobs pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Real,
    Simulated,
}

pub struct HdrLog {
    file: Destination,
    serializer: V2DeflateSerializer,
    digits: u8,
    /// The second in which the dag-jobs in `tasks` ended.
    second: u64,
    /// Each task's tag and histogram, by id.
    tasks: Vec<Option<(String, Histogram<u64>)>>,
}

impl HdrLog {
    pub fn new(mut file: Destination, clock: Clock) -> Self {
        let mut serializer = V2DeflateSerializer::new();
        let start = if clock == Clock::Real { SystemTime::now() } else { SystemTime::UNIX_EPOCH };
        file.append(|out| {
            IntervalLogWriterBuilder::new()
                .add_comment("[Histogram log format version 1.3]")
                .add_comment("Response times in nanoseconds, tagged with the task's name")
                .with_start_time(start)
                .with_base_time(start)
                .begin_log_with(out, &mut serializer)?;
            let columns = ["StartTimestamp", "Interval_Length", "Interval_Max"];
            writeln!(out, "\"{}\",\"Interval_Compressed_Histogram\"", columns.join("\",\""))
        });
        // The precision of the histograms behind the printed percentiles.
        let digits = if clock == Clock::Real { 2 } else { 3 };
        Self { file, serializer, digits, second: 0, tasks: Vec::new() }
    }

    pub fn record(&mut self, task: &str, job: &JobRecord) {
        let Some((end, response)) = job.end_ns.zip(job.response_ns()) else { return };
        let second = Duration::from_nanos(end).as_secs();
        if second > self.second {
            self.end_interval();
            self.second = second;
        }
        if self.tasks.len() <= job.task {
            self.tasks.resize(job.task + 1, None);
        }
        let (_, histogram) = self.tasks[job.task].get_or_insert_with(|| {
            (tag(task), Histogram::new(self.digits).expect("the precision is valid"))
        });
        if histogram.record(response).is_err() {
            histogram.saturating_record(response);
        }
    }

    pub fn finish(mut self) -> Destination {
        self.end_interval();
        self.file
    }

    fn end_interval(&mut self) {
        let start = Duration::from_secs(self.second);
        self.file.append(|out| {
            let mut builder = IntervalLogWriterBuilder::new();
            let mut log = builder
                .with_max_value_divisor(MAX_DIVISOR)
                .begin_log_with(out, &mut self.serializer)?;
            for (tag, histogram) in
                self.tasks.iter_mut().flatten().filter(|(_, times)| !times.is_empty())
            {
                log.write_histogram(histogram, start, INTERVAL, Tag::new(tag))
                    .map_err(|error| io::Error::other(error.to_string()))?;
                histogram.reset();
            }
            Ok(())
        });
    }
}

/// A tag holds no comma, space or line end, so all but plain ASCII is percent-encoded.
fn tag(name: &str) -> String {
    name.bytes().fold(String::new(), |mut tag, byte| {
        if byte.is_ascii_graphic() && !b",%".contains(&byte) {
            tag.push(byte.into());
        } else {
            let _ = write!(tag, "%{byte:02X}");
        }
        tag
    })
}
