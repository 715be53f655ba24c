use serde_json::value::RawValue;

use super::*;
use crate::pipeline::Form;

const LIMIT: usize = 2000;

/// Each message, and then the error if there is one. It is the same for chunks of any size.
#[track_caller]
fn cut(input: impl AsRef<[u8]>) -> (Vec<String>, Option<String>) {
    let [first, second] = [1, 4096].map(|step| {
        let (mut values, mut found) = (Values::new(LIMIT), Vec::new());
        let mut each = |_, item: Item| {
            found.push(match item.form {
                Form::Oversize(size) => format!("{size} bytes"),
                _ => String::from_utf8(item.message.payload().into()).unwrap(),
            })
        };
        let split = input.as_ref().chunks(step).try_for_each(|chunk| {
            assert!(values.held.len() <= LIMIT + 1);
            values.split(chunk, &mut each)
        });
        let error = split.and_then(|()| values.end(&mut each)).err();
        (found, error)
    });
    assert_eq!(first, second);
    first
}

#[test]
fn values_and_elements_are_kept_as_written() {
    for (input, expected) in [
        (" \n[ ]\n", &[][..]),
        (
            r#"[1.10,"]\"\\",[2,[]],{"a":"}"},null]"#,
            &["1.10", r#""]\"\\""#, "[2,[]]", r#"{"a":"}"}"#, "null"],
        ),
        ("{\r\n  \"é\": 1e3\r\n}\r\n{}{}", &["{\n  \"é\": 1e3\n}", "{}", "{}"]),
        ("[1]\n[2] true\"a\"-0", &["1", "2", "true", "\"a\"", "-0"]),
    ] {
        let (found, error) = cut(input);
        assert!(found == expected && error.is_none(), "{input}: {found:?}, {error:?}");
    }
}

#[test]
fn an_oversize_value_is_skipped_however_deep_it_is() {
    let [fits, over] = [LIMIT - 2, LIMIT - 1].map(|size| format!("\"{}\"", "x".repeat(size)));
    let deep = "[".repeat(50_000) + &"]".repeat(50_000);
    let (found, error) = cut(format!("[{fits},{over},{deep},7]"));
    assert_eq!(
        (found, error),
        (vec![fits, "2001 bytes".into(), "100000 bytes".into(), "7".into()], None)
    );
}

#[test]
fn a_fault_is_named_with_its_place_after_all_before_it() {
    for (input, before, why) in [
        ("[1,\n {\"é\": tru}]", 1, "line 2, column 11: expected ident"),
        ("[1, 2,]", 2, "line 1, column 7: JSON allows no comma before `]`"),
        ("[{} {}]", 1, "column 5: expected `,` or `]`"),
        ("{},\n{}", 1, "column 3: a comma between values"),
        ("{}\n{\"a\": 1\n{\"b\": 2}", 1, "line 3, column 1: expected `,` or `}`"),
        ("[{\"a\": [1}, 2]", 0, "line 1, column 10"),
        ("[1,\n{\"a\": 1", 1, "line 2, column 1: the input ends before the value"),
        ("[1, 23", 1, "the input ends before the value"),
        ("[{}", 1, "before its array has its `]`"),
        ("{\n “a”: 1}", 0, "line 2, column 2: key must be a string; this line has a curly quote"),
        ("[1,\u{a0}2]", 1, "no-break space"),
        ("plain text", 0, "line 1, column 1: expected value"),
    ] {
        let (found, error) = cut(input);
        assert!(
            found.len() == before && error.as_ref().unwrap().contains(why),
            "{input}: {error:?}"
        );
    }
    assert!(cut(b"[1,\n\"\xe9\"]").1.unwrap().contains("line 2 is not UTF-8"));
}

#[test]
fn it_agrees_with_a_parser_on_damaged_arrays() {
    let whole = br#"[{"a": [1, -2.5e3, "x\"]"], "b": {}}, "\\", true, [[], null], 10]"#;
    let mut random = fastrand::Rng::with_seed(11);
    for _ in 0..3000 {
        let mut input = whole.to_vec();
        for _ in 0..random.usize(1..3) {
            let at = random.usize(1..input.len() - 1);
            match random.bool() {
                true => drop(input.remove(at)),
                false => input.insert(at, *random.choice(b"[]{}\",:\\ \n1").unwrap()),
            }
        }
        let (found, error) = cut(&input);
        let shown = String::from_utf8_lossy(&input);
        match serde_json::from_slice::<Vec<&RawValue>>(&input) {
            Ok(elements) => {
                let elements = Vec::from_iter(elements.iter().map(|it| it.get().to_owned()));
                assert_eq!((found, error), (elements, None), "{shown}");
            }
            Err(_) => {
                let mut stream = serde_json::Deserializer::from_slice(&input).into_iter();
                let is_stream = stream.all(|value: Result<IgnoredAny, _>| value.is_ok());
                assert_eq!(error.is_none(), is_stream, "{shown}");
            }
        }
    }
}
