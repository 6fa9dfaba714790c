//! The flags of `dagrt import`.

use std::path::PathBuf;
use std::time::Duration;

use dagrt::model::limits;
use dagrt::units::{self, exact};

use super::measured::Percentile;

/// What the user says where a file is silent or ambiguous.
#[derive(Debug, Default, clap::Args)]
pub struct Settings {
    /// What a bare number counts, if the format does not say: ns, us, ms, s, or a time like 100us
    #[arg(long, value_name = "U", value_parser = unit)]
    pub unit: Option<Duration>,
    /// The period of a graph that states none, or several
    #[arg(long, value_name = "D", value_parser = positive)]
    pub period: Option<Duration>,
    /// The deadline of a graph that states none (default: the period), or several (default: the
    /// shortest)
    #[arg(long, value_name = "D", value_parser = positive)]
    pub deadline: Option<Duration>,
    /// The first release of a graph that states none (default: 0ms), or several
    #[arg(long, value_name = "D", value_parser = duration)]
    pub offset: Option<Duration>,
    /// The WCET of each node that states none
    #[arg(long, value_name = "D", value_parser = duration)]
    pub wcet: Option<Duration>,
    /// In DOT, the attribute that holds each node's WCET, like `Weight`; in TGFF, the column
    #[arg(long, value_name = "NAME")]
    pub wcet_attribute: Option<String>,
    /// In TGFF, the table of times: its number, or its label and number like `PROC:1` (default: the
    /// first)
    #[arg(long, value_name = "N")]
    pub processor: Option<String>,
    /// Take this percentile of measured times, like 99.9, as the WCET (default: the maximum)
    #[arg(long, value_name = "P", value_parser = Percentile::parse)]
    pub percentile: Option<Percentile>,
    /// The folder with the files of measured times (default: the graph's own, then
    /// ../autoware_execution_times)
    #[arg(long, value_name = "DIR")]
    pub times: Option<PathBuf>,
}

fn duration(text: &str) -> Result<Duration, String> {
    let time = units::parse(text).map_err(|error| error.to_string())?;
    if time > limits::DURATION {
        return Err(format!("the limit is {}", exact(limits::DURATION)));
    }
    Ok(time)
}

fn positive(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("it must be above zero".into())
}

fn unit(text: &str) -> Result<Duration, String> {
    if !text.starts_with(char::is_alphabetic) {
        return positive(text);
    }
    positive(&format!("1{text}")).map_err(|_| "use ns, us, ms, s, or a time like 100us".into())
}
