//! The plot of misses against load, as SVG.

use crate::load::LOADS;
use crate::peers::Executor;

const COLOURS: [&str; 7] =
    ["#000000", "#56b4e9", "#0072b2", "#d55e00", "#cc79a7", "#009e73", "#e69f00"];
const DASHES: [&str; 7] = ["none", "6 2", "8 3", "2 3", "8 3 2 3", "4 4", "12 4"];

/// A row for each load, with each executor's percentage of misses if it ran.
pub fn misses_against_load(executors: &[Executor], rows: &[Vec<Option<f64>>]) -> String {
    let x = |load: u32| 80.0 + f64::from(load - 10) * 5.5;
    // Logarithmic from 0.01% up, with zero on a line of its own below.
    let y = |percent: f64| {
        if percent == 0.0 { 330.0 } else { 290.0 - 60.0 * (percent.max(0.01).log10() + 2.0) }
    };
    let text = |x: f64, y: f64, anchor: &str, text: &str| {
        format!("<text x='{x}' y='{y}' text-anchor='{anchor}'>{text}</text>\n")
    };

    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 760 390' font-family='sans-serif' font-size='13'>\n\
         <rect width='760' height='390' fill='white'/>\n",
    );
    svg += &text(20.0, 26.0, "start", "Releases that were late or skipped");
    svg += &text(300.0, 378.0, "middle", "Load on two cores");
    for percent in [0.0, 0.01, 0.1, 1.0, 10.0, 100.0] {
        svg += &format!("<path d='M70 {} H530' stroke='#ddd'/>\n", y(percent));
        svg += &text(62.0, y(percent) + 4.0, "end", &format!("{percent}%"));
    }
    svg.extend(LOADS.map(|load| text(x(load), 354.0, "middle", &format!("{load}%"))));
    for (index, executor) in executors.iter().enumerate().rev() {
        let (colour, dashes, legend) = (COLOURS[index], DASHES[index], 60.0 + 24.0 * index as f64);
        let style =
            format!("fill='none' stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'");
        let points: Vec<(f64, f64)> = LOADS
            .iter()
            .zip(rows)
            .filter_map(|(&load, row)| Some((x(load), y(row[index]?))))
            .collect();
        let line: Vec<String> = points.iter().map(|(x, y)| format!("{x},{y:.1}")).collect();
        svg += &format!(
            "<polyline points='{}' {style}/>\n<path d='M545 {legend} h30' {style}/>\n",
            line.join(" ")
        );
        svg.extend(
            points
                .iter()
                .map(|(x, y)| format!("<circle cx='{x}' cy='{y:.1}' r='3' fill='{colour}'/>\n")),
        );
        svg += &text(582.0, legend + 4.0, "start", executor.name());
    }
    svg + "</svg>\n"
}
