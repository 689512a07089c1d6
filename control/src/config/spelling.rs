//! Keywords in any letter case, and suggestions for mistyped ones.

use crate::Invalid;

/// The remedy for a word that is none of `valid`: the nearest spelling, or the choices if none is near.
pub(super) fn suggest(word: &str, valid: &[&str]) -> String {
    let word = word.to_lowercase();
    let similarity = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    let distance = |candidate: &str| strsim::damerau_levenshtein(&word, &candidate.to_lowercase());
    // Edits catch slips in short words; similarity catches abbreviations of long ones.
    let nearest = valid
        .iter()
        .filter(|candidate| distance(candidate) <= 1 || similarity(candidate) > 0.8)
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    match nearest {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("use one of: {}", valid.join(", ")),
    }
}

/// The meaning of `word` among `choices`, which are each a `kind` of thing.
pub(super) fn keyword<T: Copy>(word: &str, kind: &str, choices: &[(&str, T)]) -> Result<T, Invalid> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
    found.map(|&(_, meaning)| meaning).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        Invalid::new(format!("unknown {kind}"), suggest(word, &names))
    })
}
