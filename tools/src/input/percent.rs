//! Margins and percentiles on the command line.

/// `20%` as 0.2. A bare number could mean a factor, a fraction or a percentage, and is refused.
pub fn margin(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').map(str::trim).or((text == "0").then_some(text));
    let percent = percent.and_then(|number| number.parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=100_000.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or("write a percentage from 0% up, such as 20%")
}

pub fn percentile(text: &str) -> Result<f64, &'static str> {
    let percent = text.trim_start_matches('p').trim_end_matches('%').parse().ok();
    percent
        .filter(|percent| (1.0..=100.0).contains(percent))
        .ok_or("choose from 1 to 100, such as 99.9")
}
