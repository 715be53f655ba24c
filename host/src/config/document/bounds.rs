//! What keeps a TOML file of any content quick to refuse.

use std::collections::BTreeMap;
use std::ops::Range;

use toml::de::Error;
use toml_parser::{Source, lexer::TokenKind};

use crate::config::problem::{Origin, Problem};

/// Each problem costs a pass over the file, and nobody reads more.
pub(super) const MAX_PROBLEMS: usize = 100;
/// Of one key with its value, or one table's header.
const MAX_DEPTH: usize = 64;

/// The parser limits brackets and dots apart, and overflows the stack on many of both. The error
/// has the place at which they come to too many.
pub(in crate::config) fn check_depth(source: &str) -> Result<(), (Range<usize>, String)> {
    // The bracket that closes each open one, and the depth just inside it.
    let mut open = Vec::new();
    let (mut depth, mut in_key) = (0, true);
    for token in Source::new(source).lex() {
        match (token.kind(), open.last().copied()) {
            (TokenKind::Dot, _) if in_key => depth += 1,
            (TokenKind::Equals, _) => in_key = false,
            (TokenKind::LeftSquareBracket, _) => {
                depth += 1;
                open.push((TokenKind::RightSquareBracket, depth));
            }
            (TokenKind::LeftCurlyBracket, _) => {
                (depth, in_key) = (depth + 1, true);
                open.push((TokenKind::RightCurlyBracket, depth));
            }
            (TokenKind::Comma, Some((closer, inside))) => {
                (depth, in_key) = (inside, closer == TokenKind::RightCurlyBracket);
            }
            (kind, Some((closer, inside))) if kind == closer => {
                depth = inside - 1;
                open.pop();
            }
            (TokenKind::Newline, None) => (depth, in_key) = (0, true),
            _ => {}
        }
        if depth > MAX_DEPTH {
            let why = format!("lists, tables and dotted keys are nested over {MAX_DEPTH} deep");
            return Err((token.span().start()..token.span().end(), why));
        }
    }
    Ok(())
}

/// The first error of each line, since one slip can set off several.
pub(super) fn by_line<'e>(source: &str, errors: &'e [Error]) -> impl Iterator<Item = &'e Error> {
    let ends: Vec<_> = memchr::memchr_iter(b'\n', source.as_bytes()).collect();
    let mut firsts = BTreeMap::new();
    for error in errors {
        let start = error.span().unwrap_or_default().start;
        firsts.entry(ends.partition_point(|end| *end < start)).or_insert(error);
    }
    firsts.into_values().take(MAX_PROBLEMS)
}

/// Says so if the list may be cut short.
pub(super) fn closed(file: &str, mut problems: Vec<Problem>) -> Vec<Problem> {
    if problems.len() >= MAX_PROBLEMS {
        let why = format_args!("no more than {MAX_PROBLEMS} problems are looked for");
        problems.push(Problem::new(Origin::whole(file), why));
    }
    problems
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_and_dots_count_together() {
        let lists = |depth| format!("a = {}1.5{}", "[".repeat(depth), "]".repeat(depth));
        let dots = |depth| format!("a{} = 1.5", ".a".repeat(depth));
        let both = |depth: usize| format!("a = {{ b = [], {} }}", dots(depth - 1));
        let header = |depth: usize| format!("[a{}]", ".a".repeat(depth - 1));
        for nested in [&lists as &dyn Fn(usize) -> String, &dots, &both, &header] {
            assert_eq!(check_depth(&format!("{0}\n{0}", nested(64))), Ok(()));
            assert!(check_depth(&nested(65)).is_err(), "{}", nested(65));
        }
    }

    #[test]
    fn what_stands_side_by_side_or_in_a_string_is_not_nested() {
        for piece in ["1.5,", "{ a.b = [1] },", "'[.{',", "# [.{\n"] {
            assert_eq!(check_depth(&format!("a = [{}]", piece.repeat(100))), Ok(()), "{piece}");
        }
    }
}
