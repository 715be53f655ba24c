//! Text, however an editor or a shell has saved it. Every text file is read through here.

mod encoding;
mod lookalikes;
mod utf8;

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use bytes::Bytes;
use bytesize::ByteSize;

use encoding::Encoding;
pub(crate) use encoding::{Content, MARK};
pub(crate) use lookalikes::{hint_at, json_hint, unseen};
pub(crate) use utf8::Utf8;

const MAX_FILE: ByteSize = ByteSize::mib(16);

/// A whole file, with `\n` at the ends of its lines. The error is for the user.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    decode(&read(path).map_err(|error| format!("cannot read it: {error}"))?)
}

/// A file of keys or certificates. Only its ASCII counts, so a comment may be in any code page.
/// It has no blank line and no space around a line, and its last line has an end.
pub(crate) fn read_keys(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    // What is left of a damaged file is for its parser to refuse.
    let _ = Utf8::new(&read(path)?[..], Content::Text).read_to_end(&mut bytes);
    let text = String::from_utf8_lossy(&bytes);
    let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
    let lines = text.split(['\r', '\n']).map(|line| line.trim_matches(is_padding));
    Ok(lines.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
}

/// Lines that came whole, as they would be read from a file. Only UTF-16 is copied.
pub(crate) fn lines_in_utf8(saved: Bytes) -> io::Result<Bytes> {
    if let Some((Encoding::Bytes, mark)) = Content::Unknown.tell(&saved, true) {
        return Ok(saved.slice(mark..));
    }
    let mut bytes = Vec::new();
    Utf8::new(&saved[..], Content::Unknown).read_to_end(&mut bytes).map(|_| bytes.into())
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(MAX_FILE.0 + 1).read_to_end(&mut bytes)? {
        size if size as u64 <= MAX_FILE.0 => Ok(bytes),
        _ => Err(io::Error::new(ErrorKind::FileTooLarge, format!("it is over {MAX_FILE}"))),
    }
}

fn decode(saved: &[u8]) -> Result<String, String> {
    if saved.starts_with(b"\0asm") {
        return Err("it is WebAssembly, and not text".into());
    }
    let mut bytes = Vec::new();
    Utf8::new(saved, Content::Text).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    let text = str::from_utf8(&bytes).map_err(|error| {
        not_utf8(1 + memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count() as u64)
    })?;
    // A tool that adds a mark may not see that there is one.
    let text = text.trim_start_matches('\u{feff}');
    Ok(if text.contains('\n') { text.replace("\r\n", "\n") } else { text.replace('\r', "\n") })
}

pub(crate) fn not_utf8(line: u64) -> String {
    format!("line {line} is not UTF-8; it may be in a legacy code page, so save the file as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_end_becomes_a_line_feed() {
        for saved in ["a\né\n", "a\r\né\r\n", "a\ré\r", "\u{feff}\u{feff}a\r\né\n"] {
            assert_eq!(decode(saved.as_bytes()).unwrap(), "a\né\n");
        }
    }

    #[test]
    fn what_cannot_be_read_is_named() {
        for (saved, why) in [
            (&b"a\n\xe9"[..], "line 2 is not UTF-8; it may be in a legacy code page"),
            (b"\xff\xfea\0\n\0b", "line 2 is not valid UTF-16"),
            (b"\xfe\xff\xdc\0\0a", "line 1 is not valid UTF-16"),
            (b"\xff\xfe\0\0a\0\0\0", "it is UTF-32"),
            (b"\0\0\xfe\xff\0\0\0a", "it is UTF-32"),
        ] {
            let error = decode(saved).unwrap_err();
            assert!(error.contains(why), "{error}");
        }
    }
}
