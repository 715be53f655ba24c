//! The model builds the whole tree, and has serde_json follow the pointer.

use serde::de::IgnoredAny;
use serde_json::Value;

use crate::message::Pointer;

/// Answers whether it finds a value.
pub(crate) fn check(path: &str, payload: &str) -> bool {
    let pointer = Pointer::try_from(path.to_owned());
    assert_eq!(pointer.is_ok(), path.starts_with('/') && path.matches('/').count() <= 100);
    let Ok(pointer) = pointer else { return false };
    let (found, read) = (pointer.find(payload), pointer.read(payload.as_bytes()).ok());
    assert!(read.is_none() || serde_json::from_str::<IgnoredAny>(payload).is_ok());
    // A tree cannot hold all JSON, and gives a meaning of its own to a key with this word.
    let Some(tree) = payload.parse::<Value>().ok().filter(|_| !payload.contains("serde_json"))
    else {
        return false;
    };
    let expected = tree.pointer(path).filter(|value| !value.is_null());
    assert_eq!(found.map(|json| json.parse::<Value>().expect(json)).as_ref(), expected);
    assert!(found.is_none_or(|json| payload.contains(json) && json.trim() == json));
    assert_eq!(read.as_deref(), expected.and_then(Value::as_str).or(found));
    expected.is_some()
}

#[cfg(test)]
#[test]
fn a_pointer_finds_what_it_would_in_a_tree() {
    use proptest::{collection::vec, prelude::*, sample::select};

    use crate::properties::seeded::{holds_for, joined};

    let leaf =
        select(&["null", "1.10", "-0", "1e2", "true", r#""""#, r#""\u00e9\n""#, r#""[{""#][..]);
    let json = leaf.prop_map(String::from).prop_recursive(3, 40, 4, |inner| {
        let key = select(&["a", r"\u0061", "", "0", "01", "a/b", "~1"][..]);
        let member = (key, inner.clone()).prop_map(|(key, value)| format!(r#""{key}" : {value}"#));
        prop_oneof![
            vec(inner, 1..4).prop_map(|items| format!("[ {}]", items.join(" ,"))),
            vec(member, 1..6).prop_map(|members| format!("{{{} }}", members.join(","))),
        ]
    });
    let path =
        joined(&["/a", "/a", "/0", "/0", "/1", "/", "/01", "/+1", "/a~1b", "/~01", "/-"], "", 3);
    holds_for(2000, (path, json), |(path, json)| check(&path, &json));
}
