//! Files of measured execution times: one number of nanoseconds a line.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use dagrt::file::Source;
use dagrt::text::escaped;

use super::graph::name;
use super::syntax::{Fault, Value, quoted};
use super::time::{Number, Round, Time};

/// Where the Autoware evaluation keeps its times, seen from the folder of its graphs.
const SIBLING: &str = "../autoware_execution_times";

/// A percentage above 0 and at most 100.
#[derive(Clone, Debug)]
pub struct Percentile {
    number: Number,
    text: String,
}

impl Percentile {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim_start_matches('p').trim_end_matches('%');
        let valid = |number: &Number| matches!(number.times(1, Round::Up), Some(1..=100));
        let number = Number::parse(text).filter(valid);
        Ok(Self { number: number.ok_or("use a number above 0, up to 100")?, text: text.into() })
    }

    /// The nearest rank among `count` samples, from 1: this share of them is at or below it.
    fn rank(&self, count: usize) -> usize {
        let hundredths = self.number.times(count as u128, Round::Up).unwrap_or(u128::MAX);
        hundredths.div_ceil(100).min(count as u128) as usize
    }
}

/// Turns the names of time files into WCETs.
pub struct Measurements<'a> {
    folders: Vec<PathBuf>,
    percentile: Option<&'a Percentile>,
    known: HashMap<PathBuf, u64>,
}

impl<'a> Measurements<'a> {
    /// `times` is the folder that the user has named, if any.
    pub fn new(graph: &Source, times: Option<&Path>, percentile: Option<&'a Percentile>) -> Self {
        let folders = match (times, graph.folder()) {
            (Some(given), _) => vec![given.to_owned()],
            (None, Some(own)) => vec![own.to_owned(), own.join(SIBLING)],
            (None, None) => Vec::new(),
        };
        Self { folders, percentile, known: HashMap::new() }
    }

    /// Refuses a graph that names files which are not there, and says how many.
    pub fn check_present(&self, files: &[&Value]) -> Result<(), Fault> {
        let mut faults = files.iter().filter_map(|file| self.find(file).err());
        let Some(first) = faults.next() else { return Ok(()) };
        let missing = faults.count() + 1;
        Err(first.within(format!("{missing} of its {} time files are missing", files.len())))
    }

    pub fn wcet(&mut self, file: &Value) -> Result<Time, Fault> {
        let path = self.find(file)?;
        let ns = match self.known.get(&path) {
            Some(&ns) => ns,
            None => self.read(&path).map_err(|error| file.at().fault(error))?,
        };
        self.known.insert(path, ns);
        Ok(Time::nanoseconds(ns, file.at()))
    }

    pub fn note(&self) -> String {
        let taken = match self.percentile {
            Some(percentile) => format!("percentile {}", percentile.text),
            None => "the maximum".to_owned(),
        };
        format!("each WCET is {taken} of measured times, which is no proven bound")
    }

    fn find(&self, file: &Value) -> Result<PathBuf, Fault> {
        let name = name(file)?;
        let mut paths = self.folders.iter().map(|folder| folder.join(name));
        paths.find(|path| path.is_file()).ok_or_else(|| {
            let folders: Vec<_> = self.folders.iter().map(|f| f.display().to_string()).collect();
            let folders = folders.join(" or ");
            file.at().fault(format!("`{name}` is not in {folders}; give its folder with --times"))
        })
    }

    fn read(&self, path: &Path) -> Result<u64, String> {
        let source = Source::read(path).map_err(|error| error.to_string())?;
        // The graph's line is shown below the message, so the sample's is only named.
        let mut samples = samples(source.text()).map_err(|(line, text)| {
            let (path, text) = (escaped(path.display()), quoted(text));
            format!("{path}:{line}: {text} is not a number of nanoseconds")
        })?;
        if samples.is_empty() {
            return Err(format!("{} holds no measured time", escaped(path.display())));
        }
        let rank = self.percentile.map_or(samples.len(), |p| p.rank(samples.len()));
        Ok(*samples.select_nth_unstable(rank - 1).1)
    }
}

fn samples(text: &str) -> Result<Vec<u64>, (usize, &str)> {
    let lines = text.lines().map(str::trim).zip(1..);
    lines
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
        .map(|(line, number)| {
            let ns = Number::parse(line).and_then(|ns| ns.times(1, Round::Up)?.try_into().ok());
            ns.ok_or((number, line))
        })
        .collect()
}
