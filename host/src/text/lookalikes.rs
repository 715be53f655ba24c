//! Characters that a word processor or a web page puts in place of plain ones.

/// The end of an error about `line`: it names such a character, or else is empty.
fn hint(line: &str) -> String {
    let found = line.chars().find_map(|c| unseen(c).or_else(|| typeset(c)));
    found.map(|found| format!("; this line has {found}")).unwrap_or_default()
}

/// The same for the line that holds the byte `at`. The character at that byte comes first.
pub(crate) fn hint_at(text: &str, at: usize) -> String {
    let (before, after) = text.split_at(text.floor_char_boundary(at));
    let here = hint(&after[..after.ceil_char_boundary(1)]);
    let start = before.rfind('\n').map_or(0, |end| end + 1);
    if here.is_empty() { hint(text[start..].lines().next().unwrap_or_default()) } else { here }
}

/// The same for the place at which `json` breaks, if it does.
pub(crate) fn json_hint(json: &[u8]) -> String {
    let Err(error) = serde_json::from_slice::<serde::de::IgnoredAny>(json) else {
        return String::new();
    };
    let line = json.split(|&byte| byte == b'\n').nth(error.line().saturating_sub(1));
    let rest = line.and_then(|line| line.get(error.column().saturating_sub(1)..));
    let rest = rest.and_then(|rest| rest.utf8_chunks().next()).map_or("", |rest| rest.valid());
    hint(&rest[..rest.ceil_char_boundary(1)])
}

/// Describes a character that nobody can see for what it is.
pub(crate) fn unseen(c: char) -> Option<String> {
    let (name, remedy) = match c {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", "in place of a plain one"),
        '\u{2000}'..='\u{200a}' | '\u{3000}' => ("an unusual space", "in place of a plain one"),
        '\u{feff}' => ("a byte-order mark", "which cannot be seen"),
        '\u{ad}' | '\u{200b}' | '\u{2060}' => ("a zero-width character", "which cannot be seen"),
        _ => return None,
    };
    Some(format!("{name} (U+{:04X}), {remedy}", u32::from(c)))
}

fn typeset(c: char) -> Option<String> {
    match c {
        '‘'..='‟' | '«' | '»' => {
            Some(format!("a curly quote ({c}) in place of a straight one"))
        }
        '‐'..='―' | '−' => Some(format!("a dash ({c}) in place of a hyphen")),
        _ => None,
    }
}
