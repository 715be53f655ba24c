//! Finds a value in JSON text faster than a parser, whose every call costs
//! fuel and a check of the deadline. It checks all of the text, and gives up on whatever is
//! wrong or unusual, which the parser then judges.

use std::ops::Range;

const MAX_STEPS: usize = 16;
const ONES: u64 = u64::MAX / 255;

/// The text of the value at `pointer`, if there is one. The outer `None` is to give up.
pub(super) fn find<'a>(json: &'a [u8], pointer: &str) -> Option<Option<&'a [u8]>> {
    let mut scan = Scan { json, found: None, seen: 0 };
    let end = scan.follow(scan.spaces(0), pointer.as_bytes(), MAX_STEPS)?;
    let is_text = scan.seen & (ONES * 0x80) == 0 || str::from_utf8(json).is_ok();
    (scan.spaces(end) == json.len() && is_text).then(|| scan.found.map(|found| &json[found]))
}

/// Its methods take the place where something starts, and give the place after it.
struct Scan<'a> {
    json: &'a [u8],
    found: Option<Range<usize>>,
    /// All bytes of strings, or-ed together.
    seen: u64,
}

impl Scan<'_> {
    /// A value, in which `pointer` is looked for.
    fn follow(&mut self, mut at: usize, pointer: &[u8], steps_left: usize) -> Option<usize> {
        let [b'/', steps @ ..] = pointer else {
            let end = self.value(at).filter(|_| pointer.is_empty())?;
            self.found = Some(at..end);
            return Some(end);
        };
        let length = steps.iter().position(|byte| matches!(byte, b'/' | b'~'));
        let (step, rest) = steps.split_at(length.unwrap_or(steps.len()));
        if self.byte(at) != b'{' || rest.first() == Some(&b'~') {
            return None;
        }
        loop {
            let start = self.spaces(at + 1);
            let end = self.plain_text(start + 1);
            if self.byte(start) != b'"' || self.byte(end) != b'"' {
                return None;
            }
            at = self.colon(end + 1)?;
            at = if self.json[start + 1..end] == *step {
                // Of repeated keys the last counts.
                self.found = None;
                self.follow(at, rest, steps_left.checked_sub(1)?)?
            } else {
                self.value(at)?
            };
            at = self.spaces(at);
            match self.byte(at) {
                b',' => {}
                b'}' => return Some(at + 1),
                _ => return None,
            }
        }
    }

    #[inline(always)]
    fn value(&mut self, mut at: usize) -> Option<usize> {
        // Under a leading 1, a bit for each open container, which is set for an object.
        let mut open = 1u64;
        loop {
            at = match self.byte(at) {
                b'"' => self.string(at)?,
                first @ (b'{' | b'[') => {
                    let inside = self.spaces(at + 1);
                    if self.byte(inside) == first + 2 {
                        inside + 1
                    } else {
                        open = open.checked_mul(2)? | u64::from(first == b'{');
                        at = if first == b'{' { self.key(inside)? } else { inside };
                        continue;
                    }
                }
                b't' => self.word(at, b"true")?,
                b'n' => self.word(at, b"null")?,
                b'f' => self.word(at + 1, b"alse")?,
                _ => self.number(at)?,
            };
            loop {
                if open == 1 {
                    return Some(at);
                }
                at = self.spaces(at) + 1;
                match (self.byte(at - 1), open & 1) {
                    (b',', _) => break,
                    (b'}', 1) | (b']', 0) => open /= 2,
                    _ => return None,
                }
            }
            at = self.spaces(at);
            if open & 1 == 1 {
                at = self.key(at)?;
            }
        }
    }

    #[inline(always)]
    fn key(&mut self, at: usize) -> Option<usize> {
        let end = (self.byte(at) == b'"').then(|| self.string(at))??;
        self.colon(end)
    }

    #[inline(always)]
    fn colon(&self, at: usize) -> Option<usize> {
        let at = self.spaces(at);
        (self.byte(at) == b':').then(|| self.spaces(at + 1))
    }

    #[inline(always)]
    fn string(&mut self, mut at: usize) -> Option<usize> {
        loop {
            at = self.plain_text(at + 1);
            if self.byte(at) == b'"' {
                return Some(at + 1);
            }
            at += match self.json.get(at..)? {
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 1,
                [b'\\', b'u', hex @ ..] if hex.get(..4)?.iter().all(u8::is_ascii_hexdigit) => 5,
                _ => return None,
            };
        }
    }

    /// Up to a quote, a backslash, a control character or the end, eight bytes at a time.
    #[inline(always)]
    fn plain_text(&mut self, mut at: usize) -> usize {
        loop {
            let word = self.eight(at);
            self.seen |= word;
            let below = |word: u64, bound: u64| word.wrapping_sub(ONES * bound) & !word;
            let stops =
                below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1) | below(word, 0x20);
            if stops & (ONES * 0x80) != 0 {
                return at + (stops & (ONES * 0x80)).trailing_zeros() as usize / 8;
            }
            at += 8;
        }
    }

    #[inline(always)]
    fn number(&self, mut at: usize) -> Option<usize> {
        at += usize::from(self.byte(at) == b'-');
        at = if self.byte(at) == b'0' { at + 1 } else { self.digits(at)? };
        if self.byte(at) == b'.' {
            at = self.digits(at + 1)?;
        }
        if self.byte(at) | 0x20 == b'e' {
            at = self.digits(at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-')))?;
        }
        Some(at)
    }

    /// At least one.
    #[inline(always)]
    fn digits(&self, start: usize) -> Option<usize> {
        let mut at = start;
        loop {
            let word = self.eight(at) ^ (ONES * 0x30);
            let others = (word.wrapping_add(ONES * 0x76) | word) & (ONES * 0x80);
            if others != 0 {
                at += others.trailing_zeros() as usize / 8;
                return (at > start).then_some(at);
            }
            at += 8;
        }
    }

    #[inline(always)]
    fn word(&self, at: usize, word: &[u8; 4]) -> Option<usize> {
        (self.eight(at) as u32 == u32::from_le_bytes(*word)).then_some(at + 4)
    }

    #[inline(always)]
    fn spaces(&self, mut at: usize) -> usize {
        // Most places have none, and to enter a loop costs.
        if self.byte(at) <= b' ' {
            while matches!(self.byte(at), b' ' | b'\n' | b'\r' | b'\t') {
                at += 1;
            }
        }
        at
    }

    /// Past the end all bytes are 0, which nothing in JSON takes.
    #[inline(always)]
    fn byte(&self, at: usize) -> u8 {
        self.json.get(at).copied().unwrap_or(0)
    }

    #[inline(always)]
    fn eight(&self, at: usize) -> u64 {
        match self.json.get(at..).and_then(<[u8]>::first_chunk) {
            Some(bytes) => u64::from_le_bytes(*bytes),
            None => last_few(self.json, at),
        }
    }
}

#[cold]
fn last_few(json: &[u8], at: usize) -> u64 {
    json.iter().skip(at).rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use serde::de::IgnoredAny;
    use serde_json::Value;

    use super::*;

    /// Each byte of a rich text is replaced by each of many, taken out, and made its end.
    #[test]
    fn whatever_it_answers_is_what_a_parser_finds() {
        let text = r#" {"s":"a long \"text\" \u00e9é\\","a":{"n":[0,-1.5e+3,123456789012,[],{ },{"k":[true, false,null]}],"b":20.25},"a":{"b" : {"c":"x"}} ,"z":1}"#;
        let (text, mut answered) = (text.as_bytes(), 0);
        for at in 0..text.len() {
            let others = b"\"\\{}[],:01-+.eEutfn /a\0\n\x1f\x7f\xc3\xff".map(|it| vec![it]);
            let changed = others
                .into_iter()
                .chain([vec![]])
                .map(|it| [&text[..at], &it, &text[at + 1..]].concat());
            for json in changed.chain([text[..at].to_vec()]) {
                for pointer in ["", "/z", "/s", "/a/b", "/a/b/c", "/a/n", "/none"] {
                    let Some(found) = find(&json, pointer) else { continue };
                    let shown = String::from_utf8_lossy(&json);
                    let whole = super::super::parse::<IgnoredAny>(&json, "");
                    whole.unwrap_or_else(|why| panic!("{shown}: {why}"));
                    // A number can be too large to read.
                    let found = found.and_then(|found| serde_json::from_slice(found).ok());
                    if let Ok(parsed) = super::super::parse::<Value>(&json, pointer) {
                        assert_eq!(found, parsed, "{pointer} in {shown}");
                    }
                    answered += 1;
                }
            }
        }
        assert!(answered > 3000, "{answered}");
        assert_eq!(find(text, "/a/b"), Some(Some(&br#"{"c":"x"}"#[..])));
    }
}
