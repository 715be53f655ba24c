//! A file's text, however an editor has saved it.

use std::{fs::File, io::Read, path::Path};

use crate::settings::Size;

const MAX_FILE: Size = Size::mib(16);

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. The error is for the user.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE.0 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read it: {error}"))? > MAX_FILE.bytes() {
        return Err(format!("it is over {MAX_FILE}"));
    }
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map(without_mark).map_err(|error| {
                let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
                let line = good.iter().filter(|&&byte| byte == b'\n').count() + 1;
                format!("line {line} is not UTF-8; it may be in a legacy code page, so save the file as UTF-8")
            });
        }
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16(&units)
        .map(without_mark)
        .map_err(|_| "it is not valid UTF-16; save it as UTF-8".into())
}

fn without_mark(text: String) -> String {
    text.strip_prefix('\u{feff}').map(String::from).unwrap_or(text)
}
