//! An acceptance plot as SVG: short and long critical paths side by side, over one legend.
//!
//! All its text is numbers and fixed names, so none needs escaping.

use std::fmt::{self, Display, Formatter};

use dagrt::analysis::Test;

use super::acceptance::{Experiment, Panel, utilization};
use super::criterion::Criterion;
use super::generator::{LOADS, PATHS};

const WIDTH: f64 = 900.0;
const LEFT: f64 = 68.0;
const TOP: f64 = 66.0;
const PANEL_WIDTH: f64 = 376.0;
const PANEL_HEIGHT: f64 = 230.0;
const PANEL_GAP: f64 = 60.0;
const BOTTOM: f64 = TOP + PANEL_HEIGHT;
const LEGEND_TOP: f64 = BOTTOM + 66.0;
const LEGEND_COLUMNS: usize = 4;
const LEGEND_ROW: f64 = 22.0;

pub struct Plot<'a> {
    pub experiment: &'a Experiment,
    /// One for each range of paths.
    pub panels: &'a [Panel],
}

impl Display for Plot<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Experiment { criteria, sets, .. } = self.experiment;
        let (cores, (load, (low, high))) = (self.panels[0].cores, LOADS[self.panels[0].load]);
        let title =
            format!("M = {cores}, {load} tasks (u from {low} to {high}), {sets} sets a point");
        let height = LEGEND_TOP + LEGEND_ROW * criteria.len().div_ceil(LEGEND_COLUMNS) as f64;
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<title>{title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="{LEFT}" y="26" font-size="16" font-weight="bold">{title}</text>
<text transform="translate(18 {}) rotate(-90)" text-anchor="middle">sets admitted</text>"##,
            TOP + PANEL_HEIGHT / 2.0,
        )?;
        for (index, panel) in self.panels.iter().enumerate() {
            let left = LEFT + index as f64 * (PANEL_WIDTH + PANEL_GAP);
            writeln!(f, r#"<g transform="translate({left} 0)">"#)?;
            axes(f, panel)?;
            self.curves(f, panel)?;
            writeln!(f, "</g>")?;
        }
        for (index, &criterion) in criteria.iter().enumerate() {
            let x = LEFT + (index % LEGEND_COLUMNS) as f64 * 205.0;
            let y = LEGEND_TOP + (index / LEGEND_COLUMNS) as f64 * LEGEND_ROW;
            writeln!(f, r#"<path d="M{x} {y}h34" {}/>"#, stroke(criterion))?;
            writeln!(f, r#"<text x="{}" y="{}">{}</text>"#, x + 42.0, y + 4.0, criterion.name())?;
        }
        writeln!(f, "</svg>")
    }
}

impl Plot<'_> {
    fn curves(&self, f: &mut Formatter<'_>, panel: &Panel) -> fmt::Result {
        for (&criterion, passed) in self.experiment.criteria.iter().zip(&panel.passed).rev() {
            write!(
                f,
                r#"<polyline fill="none" stroke-linejoin="round" {} points=""#,
                stroke(criterion)
            )?;
            for (point, &count) in passed.iter().enumerate() {
                let is_level = point > 0 && passed.get(point - 1..=point + 1) == Some(&[count; 3]);
                if !is_level {
                    let share = f64::from(count) / f64::from(self.experiment.sets);
                    write!(f, "{:.1},{:.1} ", x(panel, utilization(point)), y(share))?;
                }
            }
            writeln!(f, r#""/>"#)?;
        }
        Ok(())
    }
}

fn axes(f: &mut Formatter<'_>, panel: &Panel) -> fmt::Result {
    let (name, (low, high)) = PATHS[panel.path];
    writeln!(
        f,
        r#"<text y="{}">{name} critical paths (L / C from {low} to {high})</text>"#,
        TOP - 14.0
    )?;
    for percent in (0..=100).step_by(25) {
        let y = y(f64::from(percent) / 100.0);
        writeln!(f, r##"<path d="M0 {y}h{PANEL_WIDTH}" stroke="#e2e2e2"/>"##)?;
        writeln!(f, r#"<text x="-7" y="{}" text-anchor="end">{percent}%</text>"#, y + 4.0)?;
    }
    for total in (0..=panel.cores).step_by(panel.cores.div_ceil(8)) {
        let x = x(panel, total as f64);
        writeln!(f, r##"<path d="M{x:.1} {TOP}V{BOTTOM}" stroke="#e2e2e2"/>"##)?;
        writeln!(
            f,
            r#"<text x="{x:.1}" y="{}" text-anchor="middle">{total}</text>"#,
            BOTTOM + 19.0
        )?;
    }
    let (x, y) = (PANEL_WIDTH / 2.0, BOTTOM + 39.0);
    writeln!(f, r#"<text x="{x}" y="{y}" text-anchor="middle">total utilisation U</text>"#)
}

fn x(panel: &Panel, total: f64) -> f64 {
    PANEL_WIDTH * total / panel.cores as f64
}

fn y(share: f64) -> f64 {
    BOTTOM - PANEL_HEIGHT * share
}

/// Tests are solid, baselines thin, and unsafe formulas dashed.
fn stroke(criterion: Criterion) -> String {
    let (colour, width, dashes) = match criterion {
        Criterion::Test(Test::Theorem1) => ("#0072b2", 2.6, "none"),
        Criterion::Test(Test::SigmaSearch) => ("#56b4e9", 2.2, "none"),
        Criterion::Test(Test::WorkFunction) => ("#7b4fc9", 2.2, "none"),
        Criterion::Test(Test::Rta) => ("#e69f00", 2.2, "none"),
        Criterion::Test(Test::Best) => ("#009e73", 2.6, "none"),
        Criterion::Test(Test::Capacity) => ("#000000", 1.8, "none"),
        Criterion::Test(Test::Density) => ("#aaaaaa", 1.8, "none"),
        Criterion::Test(_) => ("#8c5a2b", 1.8, "none"),
        Criterion::Lanes(_) => ("#b2182b", 2.6, "none"),
        Criterion::Shortcut => ("#d55e00", 1.8, "7 4"),
        Criterion::Bare2014 => ("#cc79a7", 1.8, "3 3"),
    };
    format!(r#"stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}""#)
}
