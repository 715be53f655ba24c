//! What a misspelt word was meant to be.

/// "; did you mean `sign`?", if one of `known` is close to `wrong`, and otherwise a list.
pub(crate) fn suggest<'k>(wrong: &str, known: impl IntoIterator<Item = &'k str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let unseen = wrong.chars().find_map(crate::text::unseen).map(|it| format!("; it has {it}"));
    unseen.unwrap_or_default()
        + &match closest(wrong, known.iter().copied()) {
            Some(near) if near != wrong && near.eq_ignore_ascii_case(wrong) => {
                format!("; did you mean `{near}`? Letter case matters")
            }
            Some(near) => format!("; did you mean `{near}`?"),
            None if known.is_empty() => String::new(),
            None => format!("; expected one of `{}`", known.join("`, `")),
        }
}

fn closest<'k>(wrong: &str, known: impl IntoIterator<Item = &'k str>) -> Option<&'k str> {
    // Its start is enough to be far from any name, and a distance takes time for each letter.
    let wrong = wrong[..wrong.floor_char_boundary(256)].to_lowercase().replace('_', "-");
    let scored = known.into_iter().map(|name| {
        let plain = name.to_lowercase().replace('_', "-");
        let related = wrong.len() > 2 && (plain.starts_with(&wrong) || wrong.starts_with(&plain));
        let distance = strsim::damerau_levenshtein(&wrong, &plain);
        (distance, related || distance <= wrong.len().div_ceil(3), name)
    });
    scored
        .filter(|(_, near, _)| *near)
        .min_by_key(|(distance, ..)| *distance)
        .map(|(.., name)| name)
}
