//! A stream, converted to UTF-8 as it is read.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};

use super::encoding::{Content, Encoding};

/// Takes off a byte-order mark, and converts UTF-16. All else passes as it is.
pub(crate) struct Utf8<R> {
    input: R,
    content: Content,
    encoding: Option<Encoding>,
    /// Read, and not yet converted.
    raw: Vec<u8>,
    ready: VecDeque<u8>,
    /// Of converted text only.
    line: u64,
    ended: bool,
    /// It is told once all that came before it has been taken.
    fault: Option<String>,
    /// The bytes of the input so far.
    pub consumed: u64,
}

impl<R: Read> Utf8<R> {
    pub fn new(input: R, content: Content) -> Self {
        let (raw, ready, encoding, fault) = Default::default();
        Self { input, content, encoding, raw, ready, line: 1, ended: false, fault, consumed: 0 }
    }

    fn convert(&mut self) {
        if self.encoding.is_none() {
            let Some((encoding, mark)) = self.content.tell(&self.raw, self.ended) else { return };
            self.raw.drain(..mark);
            self.encoding = Some(encoding);
        }
        match self.encoding {
            Some(Encoding::Utf16(unit)) => self.convert_utf16(unit),
            Some(Encoding::Utf32) => self.fault = Some("it is UTF-32; save it as UTF-8".into()),
            _ => self.ready = std::mem::take(&mut self.raw).into(),
        }
    }

    fn convert_utf16(&mut self, unit: fn([u8; 2]) -> u16) {
        let mut used = 0;
        let units = self.raw.as_chunks().0.iter().copied().map(unit);
        for character in char::decode_utf16(units).map_while(Result::ok) {
            self.ready.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.line += u64::from(character == '\n');
            used += 2 * character.len_utf16();
        }
        self.raw.drain(..used);
        // Fewer than four bytes may be the start of a character.
        if self.raw.len() >= if self.ended { 1 } else { 4 } {
            self.fault = Some(format!("line {} is not valid UTF-16; save it as UTF-8", self.line));
        }
    }
}

impl<R: Read> Read for Utf8<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.is_empty() && !buffer.is_empty() {
            if let Some(why) = &self.fault {
                return Err(io::Error::new(ErrorKind::InvalidData, why.clone()));
            }
            if self.ended {
                break;
            }
            let count = self.input.read(buffer)?;
            self.consumed += count as u64;
            if let Some(Encoding::Bytes) = self.encoding {
                return Ok(count);
            }
            self.ended = count == 0;
            self.raw.extend_from_slice(&buffer[..count]);
            self.convert();
        }
        self.ready.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The result must be the same for reads of any size.
    #[track_caller]
    fn converted(saved: &[u8], content: Content) -> Vec<u8> {
        let [first, rest @ ..] = [1, 2, 3, 4096].map(|step| {
            let (mut input, mut all) = (Utf8::new(saved, content), Vec::new());
            let mut buffer = vec![0; step];
            while let count @ 1.. = input.read(&mut buffer).unwrap() {
                all.extend_from_slice(&buffer[..count]);
            }
            assert_eq!(input.consumed, saved.len() as u64);
            all
        });
        assert!(rest.iter().all(|other| *other == first), "{saved:?}");
        first
    }

    #[test]
    fn utf16_is_converted_in_both_orders() {
        let long = "x".repeat(2000);
        let either = [
            "{\"a\":\"é😀\"}\r\n上\n",
            "\r\n\n[\n1]",
            "a\n",
            "ab",
            "{\"city\": \"上海\"}\n",
            &long,
        ];
        let marked = either.iter().chain(&["上海\n", "你好", ""]).map(|text| ("\u{feff}", text));
        for (mark, text) in marked.chain(either.iter().map(|text| ("", text))) {
            let whole = format!("{mark}{text}");
            let saved = |order: fn(u16) -> [u8; 2]| whole.encode_utf16().flat_map(order).collect();
            for saved in [saved(u16::to_le_bytes), saved(u16::to_be_bytes), whole.clone().into()] {
                let saved: Vec<u8> = saved;
                assert_eq!(converted(&saved, Content::Unknown), text.as_bytes(), "{saved:?}");
                assert_eq!(converted(&saved, Content::Text), text.as_bytes());
                assert_eq!(converted(&saved, Content::Binary), saved);
            }
        }
    }

    #[test]
    fn bytes_that_only_start_like_utf16_are_left_alone() {
        for saved in [
            &b"\xff\xfe\n"[..],
            b"\xff\xfe\nplain\nlines\n.",
            b"\xff\xfe\x01\0\n\0",
            b"\xff\xfe\0\0\n",
            b"\xfe\xff\xdc\0\0\n",
            b"a\0b\0\na\0b\0\n",
            b"a\0",
            b"\0\x01\x02\x03\n",
            b"\0a\xe1\xe2\xe3\xe4\xe5\xe6\0\n",
            b"\xef\xbb",
        ] {
            assert_eq!(converted(saved, Content::Unknown), saved);
        }
    }

    #[test]
    fn random_lines_that_start_like_utf16_with_no_mark_are_left_alone() {
        let mut random = fastrand::Rng::with_seed(7);
        for start in [b"a\0", b"\0a"].repeat(200) {
            let rest = (0..1500).map(|at| if at % 50 == 49 { b'\n' } else { random.u8(..) });
            let saved = Vec::from_iter(start.iter().copied().chain(rest));
            assert_eq!(converted(&saved, Content::Unknown), saved);
        }
    }
}
