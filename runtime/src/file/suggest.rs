//! Guessing what a misspelt word was meant to be.

use super::error::quoted;

/// Longer words get no guess, which keeps a search among a million names quick.
const LONGEST: usize = 64;

/// "did you mean `x`?" for the candidate that is the fewest edits away, if any is close.
pub fn did_you_mean<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    if word.len() > LONGEST {
        return None;
    }
    let word = word.trim().to_lowercase();
    let most_edits = (word.chars().count() / 3).min(3);
    let (_, nearest) = candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= 3)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= most_edits)
        .min_by_key(|&(distance, _)| distance)?;
    Some(format!("did you mean {}?", quoted(nearest)))
}

/// A guess among a few `choices`, or else all of them.
pub(super) fn among(word: &str, choices: &[&str]) -> String {
    did_you_mean(word, choices.iter().copied())
        .unwrap_or_else(|| format!("use one of: {}", choices.join(", ")))
}
