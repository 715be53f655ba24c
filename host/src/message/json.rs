//! What is said of JSON that the parser refuses.

/// The text of a file. The error is for the user.
pub(crate) fn parse_json(text: &str) -> Result<serde_json::Value, String> {
    let hint = || crate::text::json_hint(text.as_bytes());
    text.parse().map_err(|why| format!("it {}{}", json_fault(&why), hint()))
}

/// Reads on from a subject, such as "it". The parser's own words for its limit name no number.
pub(crate) fn json_fault(error: &serde_json::Error) -> String {
    match error.to_string().strip_prefix("recursion limit exceeded") {
        Some(place) => format!("is nested over 127 deep{place}"),
        None => format!("is not JSON: {error}"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_number_is_that_of_the_parser() {
        let nested = |depth| ("[".repeat(depth) + &"]".repeat(depth)).parse::<serde_json::Value>();
        assert!(nested(127).is_ok());
        let fault = super::json_fault(&nested(128).unwrap_err());
        assert_eq!(fault, "is nested over 127 deep at line 1 column 128");
    }
}
