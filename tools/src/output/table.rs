//! Plain text tables: words to the left, figures to the right.

use std::fmt;

use dagrt::text::escaped;
use unicode_width::UnicodeWidthStr;

pub struct Table {
    rows: Vec<Vec<String>>,
    /// The columns that hold words, besides the first.
    words: &'static [usize],
}

impl Table {
    pub fn new(header: &[&str]) -> Self {
        Self { rows: vec![header.iter().map(|&title| title.to_owned()).collect()], words: &[] }
    }

    pub fn with_words_in(self, words: &'static [usize]) -> Self {
        Self { words, ..self }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(|cell| escaped(cell).to_string()).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widest = |column| {
            self.rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell: &String| cell.width())
                .max()
        };
        let widths: Vec<usize> = (0..).map_while(widest).collect();
        for row in &self.rows {
            let mut line = String::new();
            for (column, cell) in row.iter().enumerate() {
                let padding = " ".repeat(widths[column] - cell.width());
                line += &if column == 0 {
                    format!("{cell}{padding}")
                } else if self.words.contains(&column) {
                    format!("  {cell}{padding}")
                } else {
                    format!("  {padding}{cell}")
                };
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
