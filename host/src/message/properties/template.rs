//! The model reads a template a character at a time. Of a result it asks that no value has
//! changed the structure around it.

use percent_encoding::percent_decode_str;

use crate::message::{Message, Place, Pointer, Template};

pub(crate) const PLACES: [Place; 6] =
    [Place::Key, Place::Topic, Place::Subject, Place::Path, Place::Url, Place::Header];

/// `value` is what the message has as its kind, its metadata `m` and its header `h`. Answers
/// whether the template has fields, and renders.
pub(crate) fn check(source: &str, place: Place, value: &str, payload: &str) -> bool {
    let (template, model) = (Template::try_from(source.to_owned()), parse(source));
    let parts = |it: &Template| {
        (it.texts().map(Into::into).collect(), it.fields().map(Into::into).collect())
    };
    assert_eq!(template.as_ref().ok().map(parts), model);
    let (Ok(template), Some((texts, fields))) = (template, model) else { return false };
    let message = Message::new(value, payload).with_meta("m", value).with_header("h", value);
    let rendered = template.render(&message, place);
    if fields.is_empty() {
        assert_eq!(rendered.as_deref(), Ok(texts[0].as_str()));
        return false;
    }
    let values: Option<Vec<_>> = fields.iter().map(|field| read(field, &message)).collect();
    let Some(values) = values else {
        assert!(rendered.is_err());
        return false;
    };
    let with = |each: &dyn Fn(usize) -> String| -> String {
        (0..values.len()).fold(texts[0].clone(), |all, at| all + &each(at) + &texts[at + 1])
    };
    let plain = with(&|at| values[at].clone());
    let Ok(rendered) = rendered else {
        let is_harmless =
            |it: &String| !it.is_empty() && it.chars().all(|c| c.is_ascii_alphanumeric());
        let may_fail = place != Place::Key && !values.iter().all(is_harmless);
        assert!(may_fail || plain.is_empty() || plain.len() > 65_535 / 3, "{rendered:?}");
        return false;
    };
    assert!((1..=65_535).contains(&rendered.len()));
    // The same with harmless values, in which one that may span levels has as many.
    let separator = if place == Place::Subject { "." } else { "/" };
    let harmless = with(&|at| {
        let spans = fields[at].starts_with("meta.") && fields[at].ends_with('*');
        vec!["x"; if spans { values[at].split(separator).count() } else { 1 }].join(separator)
    });
    let same = |which: &dyn Fn(char) -> bool| {
        assert!(rendered.matches(which).eq(harmless.matches(which)), "{rendered}")
    };
    let no_new_level = |ours: &str, theirs: &str, bad: &[&str]| {
        assert_eq!(ours.split(separator).count(), theirs.split(separator).count());
        let mut levels = ours.split(separator).zip(theirs.split(separator));
        assert!(levels.all(|(ours, theirs)| ours == theirs || !bad.contains(&ours)), "{ours}");
    };
    same(&char::is_control);
    match place {
        Place::Key => assert_eq!(rendered, with(&|at| encoded(&values[at]))),
        Place::Url if source.contains('%') => {}
        Place::Url => assert_eq!(percent_decode_str(&rendered).decode_utf8_lossy(), plain),
        _ => assert_eq!(rendered, plain),
    }
    match place {
        Place::Topic => same(&|c| "/+#".contains(c)),
        Place::Subject => {
            same(&|c| "*>".contains(c) || c.is_whitespace());
            no_new_level(&rendered, &harmless, &[""]);
        }
        Place::Path => no_new_level(&rendered, &harmless, &["", ".", ".."]),
        Place::Url => {
            same(&|c| "?#&=:@\\ ".contains(c));
            let [ours, theirs] =
                [&*rendered, &harmless].map(|it| it.split('?').next().unwrap_or_default());
            no_new_level(ours, theirs, &["", ".", ".."]);
        }
        Place::Key | Place::Header => {}
    }
    if matches!(place, Place::Topic | Place::Subject) {
        let without = with(&|at| values[at].replace('$', "x"));
        assert_eq!(rendered.starts_with('$'), without.starts_with('$'), "{rendered}");
    }
    true
}

/// Its texts, and the fields between them.
fn parse(source: &str) -> Option<(Vec<String>, Vec<String>)> {
    let (mut texts, mut fields) = (vec![String::new()], Vec::new());
    let mut chars = source.chars().peekable();
    while let Some(c) = chars.next() {
        if !"{}".contains(c) || chars.next_if_eq(&c).is_some() {
            texts.last_mut()?.push(c);
            continue;
        }
        let field: String = std::iter::from_fn(|| chars.next_if(|c| *c != '}')).collect();
        let is_named = |prefix| field.strip_prefix(prefix).is_some_and(|name| !name.is_empty());
        let is_known = ["id", "kind", "from", "to"].contains(&&*field)
            || (field.starts_with('/') && field.matches('/').count() <= 100)
            || (is_named("meta.") && field != "meta.*")
            || is_named("header.");
        (c == '{' && chars.next().is_some() && is_known).then_some(())?;
        fields.push(field);
        texts.push(String::new());
    }
    Some((texts, fields))
}

fn read(field: &str, message: &Message) -> Option<String> {
    match field {
        "id" => Some(message.id().to_string()),
        "from" => Some(String::new()),
        "kind" | "meta.m" | "meta.m*" | "header.h" => Some(message.kind().into()),
        _ => Some(Pointer::try_from(field.to_owned()).ok()?.read(message.payload()).ok()?.into()),
    }
}

fn encoded(value: &str) -> String {
    let byte = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'_' | b'-' => char::from(byte).into(),
        _ => format!("%{byte:02X}"),
    };
    value.bytes().map(byte).collect()
}

#[cfg(test)]
#[test]
fn a_value_never_changes_the_structure_around_it() {
    use crate::properties::seeded::{holds_for, joined};

    const PARTS: &[&str] = &[
        "{/v}",
        "{/v}",
        "{/v}",
        "{meta.m}",
        "{meta.m*}",
        "{meta.m*}",
        "{header.h}",
        "{kind}",
        "{id}",
        "{to}",
        "a",
        "é",
        "/",
        "/",
        ".",
        "?",
        "$",
        "{{",
        "}}",
        "{",
        "}",
        "{x}",
    ];
    const VALUES: &[&str] = &[
        "a", "b", "7", "é", "", "/", ".", "..", "+", "#", "*", ">", "$", "%", "?", "&", " ", "\n",
        "{id}",
    ];
    let value = || joined(VALUES, "", 3);
    for place in PLACES {
        holds_for(1000, (joined(PARTS, "", 5), value(), value()), |(source, value, field)| {
            check(&source, place, &value, &serde_json::json!({ "v": field }).to_string())
        });
    }
}
