//! The Markdown tables, and their places in `docs/performance.md`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use dagrt::BoxError;

use crate::repeats::Repeats;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Targets,
    OtherPeers,
    Costs,
    Channels,
    #[cfg(feature = "ros2")]
    Ros2,
    #[cfg(feature = "ros2")]
    Ros2Jitter,
    Awake,
    Misses,
    Offline,
    Overheads,
}

#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtMost(f64),
    AtLeast(f64),
}

impl Target {
    /// The cells for the target and for whether the median meets it.
    fn cells(self, figure: &Repeats, unit: &str) -> [String; 2] {
        let (text, is_met) = match self {
            Self::None => return Default::default(),
            Self::AtMost(most) => (format!("at most {most}{unit}"), figure.median() <= most),
            Self::AtLeast(least) => (format!("at least {least}{unit}"), figure.median() >= least),
        };
        [text, if is_met { "yes" } else { "**no**" }.into()]
    }
}

const COLUMNS: [&str; 7] = ["Measure", "dagrt", "Peer", "Ratio", "Target", "Met", "Steal"];

pub struct Report {
    /// The machine and the number of repeats.
    method: String,
    /// The first row of each is its heading.
    tables: BTreeMap<Table, Vec<Vec<String>>>,
}

impl Report {
    pub fn new(method: String) -> Self {
        Self { method, tables: BTreeMap::new() }
    }

    pub fn row(&mut self, table: Table, columns: &[&str], cells: Vec<String>) {
        let heading = || vec![columns.iter().map(|&name| name.into()).collect()];
        self.tables.entry(table).or_insert_with(heading).push(cells);
    }

    /// A row whose target, if it has one, is a ratio to a peer.
    pub fn against(
        &mut self,
        table: Table,
        measure: &str,
        unit: &str,
        ours: &Repeats,
        (peer, theirs): (&str, &Repeats),
        target: Target,
    ) {
        let (ratio, peer) = (ours.over(theirs), format!("{peer} {}", theirs.text(unit)));
        let ([target, met], steal) = (target.cells(&ratio, "x"), ratio.steal.text());
        let cells = [measure.into(), ours.text(unit), peer, ratio.text("x"), target, met, steal];
        self.row(table, &COLUMNS, cells.into());
    }

    /// A row without a peer.
    pub fn alone(&mut self, table: Table, measure: &str, unit: &str, ours: &Repeats, goal: Target) {
        let ([target, met], none) = (goal.cells(ours, unit), String::new);
        let cells =
            [measure.into(), ours.text(unit), none(), none(), target, met, ours.steal.text()];
        self.row(table, &COLUMNS, cells.into());
    }

    /// Each block's name and text.
    fn blocks(&self) -> impl Iterator<Item = (String, String)> {
        let tables = self.tables.iter().map(|(table, rows)| (format!("{table:?}"), markdown(rows)));
        std::iter::once(("Method".into(), format!("{}\n", self.method))).chain(tables)
    }

    /// Replaces what `page` has between each block's two comments.
    pub fn write_into(&self, page: &Path) -> Result<(), BoxError> {
        let failed = |why: &dyn fmt::Display| format!("{}: {why}", page.display());
        let mut text = std::fs::read_to_string(page).map_err(|error| failed(&error))?;
        for (name, block) in self.blocks() {
            let [begin, end] = comments(&name);
            let missing = || failed(&format!("it lacks `{begin}` and then `{end}`"));
            let (before, rest) = text.split_once(&begin).ok_or_else(missing)?;
            let (_, after) = rest.split_once(&end).ok_or_else(missing)?;
            text = format!("{before}{begin}\n\n{block}\n{end}{after}");
        }
        Ok(std::fs::write(page, text).map_err(|error| failed(&error))?)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.blocks().try_for_each(|(name, block)| {
            let [begin, end] = comments(&name);
            writeln!(f, "{begin}\n\n{block}\n{end}")
        })
    }
}

fn comments(block: &str) -> [String; 2] {
    [format!("<!-- {block} -->"), format!("<!-- /{block} -->")]
}

/// Leaves out each column that has only its heading.
fn markdown(rows: &[Vec<String>]) -> String {
    let is_used = |&column: &usize| rows[1..].iter().any(|row| !row[column].is_empty());
    let columns: Vec<usize> = (0..rows[0].len()).filter(is_used).collect();
    let line = |row: &Vec<String>| {
        columns.iter().map(|&column| format!("| {} ", row[column])).collect::<String>() + "|\n"
    };
    let body: String = rows[1..].iter().map(line).collect();
    format!("{}{}|\n{body}", line(&rows[0]), "|---".repeat(columns.len()))
}
