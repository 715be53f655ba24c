//! Parameters mean what they do to a plain parser, or are refused for a stated cause.

use serde_json::Value;

pub(crate) fn check_parameters(bytes: &[u8]) -> bool {
    match (super::parameters::parse(bytes), serde_json::from_slice::<Value>(bytes)) {
        (Ok(ours), plain) => {
            assert!(depth(&ours) <= 64);
            // A key that came twice would have left a colon over.
            assert_eq!(colons(ours.to_string().as_bytes()), colons(bytes));
            assert_eq!(Some(ours), plain.ok());
            true
        }
        (Err(why), Ok(plain)) => {
            let has_repeat = colons(plain.to_string().as_bytes()) < colons(bytes);
            assert!(has_repeat || depth(&plain) > 64 || why.contains("reserved"), "{why}");
            false
        }
        (Err(_), Err(_)) => false,
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Outside strings.
fn colons(json: &[u8]) -> usize {
    let (mut count, mut in_string, mut bytes) = (0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            b':' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}
