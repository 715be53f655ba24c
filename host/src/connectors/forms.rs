//! Tells which form a table of `from` or `to` has.

pub(super) fn exactly_one<T, const N: usize>(
    what: &str,
    forms: [(&str, Option<T>); N],
) -> Result<T, String> {
    let keys = forms.each_ref().map(|(key, _)| *key).join("`, `");
    let mut given = forms.into_iter().filter_map(|(_, form)| form);
    match (given.next(), given.next()) {
        (Some(form), None) => Ok(form),
        _ => Err(format!("{what} needs exactly one of `{keys}`")),
    }
}

pub(super) fn only_with<const N: usize>(
    key: &str,
    present: bool,
    extras: [(&str, bool); N],
) -> Result<(), String> {
    match extras.iter().find(|(_, given)| *given && !present) {
        Some((extra, _)) => Err(format!("`{extra}` applies only with `{key}`")),
        None => Ok(()),
    }
}
