//! Cuts a stream of JSON into values, and an outermost array into its elements.
//!
//! This only finds where a value ends. serde_json, which cannot skip one that is too large to
//! hold, then says whether it is JSON.

use bytes::BytesMut;
use serde::de::IgnoredAny;

use super::messages::item;
use crate::pipeline::Item;
use crate::text::{json_hint, not_utf8};

pub(super) struct Values {
    limit: usize,
    gap: Gap,
    /// The value in hand, and as much of it as is held.
    value: Option<Value>,
    held: BytesMut,
    /// Of the byte in hand.
    place: Place,
}

/// Where the next value stands.
#[derive(Clone, Copy, PartialEq)]
enum Gap {
    Outside,
    AfterBracket,
    AfterComma,
    AfterElement,
}

/// From 1. A column counts characters.
#[derive(Clone, Copy)]
struct Place {
    line: u64,
    column: u64,
}

struct Value {
    start: Place,
    size: u64,
    depth: u64,
    in_string: bool,
    escaped: bool,
    /// The latest byte that is neither a space nor within a string.
    last: u8,
    after_return: bool,
}

impl Values {
    pub fn new(limit: usize) -> Self {
        let place = Place { line: 1, column: 0 };
        Self { limit, gap: Gap::Outside, value: None, held: BytesMut::new(), place }
    }

    /// After an error there is no telling where the next value starts.
    pub fn split(&mut self, chunk: &[u8], each: &mut impl FnMut(u64, Item)) -> Result<(), String> {
        for &byte in chunk {
            self.place.pass(byte);
            self.take(byte, each)?;
            if byte == b'\n' {
                self.place = Place { line: self.place.line + 1, column: 0 };
            }
        }
        Ok(())
    }

    pub fn end(&mut self, each: &mut impl FnMut(u64, Item)) -> Result<(), String> {
        match &self.value {
            // In an array, a number may have lost its last digits.
            Some(value) if value.is_bare() && self.gap == Gap::Outside => self.finish(each),
            Some(value) => Err(self.fault_within().unwrap_or_else(|| {
                value.start.fault("the input ends before the value that starts here does")
            })),
            None if self.gap == Gap::Outside => Ok(()),
            None => Err("the input ends before its array has its `]`".into()),
        }
    }

    fn take(&mut self, byte: u8, each: &mut impl FnMut(u64, Item)) -> Result<(), String> {
        if self.value.as_ref().is_some_and(Value::is_bare)
            && (is_space(byte) || b",[]{}\"".contains(&byte))
        {
            self.finish(each)?;
        }
        if self.value.is_none() && !self.starts_value(byte)? {
            return Ok(());
        }
        let value = self.value.get_or_insert_with(|| Value::at(self.place));
        // As in lines, the `\r` of a line's end is no part of a message.
        if std::mem::replace(&mut value.after_return, byte == b'\r') && byte == b'\n' {
            value.size -= 1;
            self.held.truncate(usize::try_from(value.size).unwrap_or(usize::MAX));
        }
        value.size += 1;
        if self.held.len() <= self.limit.max(Item::OVERSIZE_KEPT) {
            self.held.extend_from_slice(&[byte]);
        }
        match value.pass(byte) {
            Ok(true) => self.finish(each),
            Ok(false) => Ok(()),
            Err(why) => Err(self.fault_within().unwrap_or_else(|| self.place.fault(why))),
        }
    }

    fn starts_value(&mut self, byte: u8) -> Result<bool, String> {
        let fault = |why| Err(self.place.fault(why));
        self.gap = match (self.gap, byte) {
            (gap, _) if is_space(byte) => gap,
            (Gap::Outside, b'[') => Gap::AfterBracket,
            (Gap::AfterBracket | Gap::AfterElement, b']') => Gap::Outside,
            (Gap::AfterElement, b',') => Gap::AfterComma,
            (Gap::AfterElement, _) => return fault("expected `,` or `]`"),
            (Gap::AfterComma, b']') => return fault("JSON allows no comma before `]`"),
            (Gap::Outside, b',') => return fault("a comma between values needs `[ ]` around them"),
            (_, b',' | b':' | b']' | b'}') => return fault("expected a value"),
            _ => return Ok(true),
        };
        Ok(false)
    }

    fn finish(&mut self, each: &mut impl FnMut(u64, Item)) -> Result<(), String> {
        let Some(Value { start, size, .. }) = self.value.take() else { return Ok(()) };
        if size <= self.limit as u64 {
            if let Err(error) = serde_json::from_slice::<IgnoredAny>(&self.held) {
                return Err(self.explain(start, &error));
            }
            if let Err(error) = str::from_utf8(&self.held) {
                let lines = memchr::memchr_iter(b'\n', &self.held[..error.valid_up_to()]);
                return Err(not_utf8(start.line + lines.count() as u64));
            }
        }
        if self.gap != Gap::Outside {
            self.gap = Gap::AfterElement;
        }
        each(start.line, item(self.held.split().freeze(), size, self.limit));
        Ok(())
    }

    /// The first fault in an unfinished value, but for its being so.
    fn fault_within(&self) -> Option<String> {
        let value = self.value.as_ref().filter(|value| value.size <= self.limit as u64)?;
        let error = serde_json::from_slice::<IgnoredAny>(&self.held).err()?;
        (!error.is_eof()).then(|| self.explain(value.start, &error))
    }

    /// The parser counts from the start of the value, and in bytes.
    fn explain(&self, start: Place, error: &serde_json::Error) -> String {
        let below = error.line().saturating_sub(1);
        let line = self.held[..].split(|&byte| byte == b'\n').nth(below).unwrap_or_default();
        let column = if below == 0 { start.column.saturating_sub(1) } else { 0 };
        let mut place = Place { line: start.line + below as u64, column };
        line.iter().take(error.column()).for_each(|&byte| place.pass(byte));
        let why = error.to_string();
        place.fault(why.split(" at line ").next().unwrap_or_default()) + &json_hint(&self.held)
    }
}

impl Place {
    fn pass(&mut self, byte: u8) {
        self.column += u64::from(!matches!(byte, 0x80..=0xbf));
    }

    fn fault(self, why: &str) -> String {
        format!("the JSON breaks at line {}, column {}: {why}", self.line, self.column.max(1))
    }
}

impl Value {
    fn at(start: Place) -> Self {
        let (in_string, escaped, after_return) = Default::default();
        Self { start, size: 0, depth: 0, in_string, escaped, last: b',', after_return }
    }

    /// A number or a word, which only what follows it can end.
    fn is_bare(&self) -> bool {
        self.depth == 0 && !self.in_string
    }

    /// Answers whether `byte` ends it. The errors are those of a lost quote or bracket, which
    /// would otherwise swallow all that follows.
    fn pass(&mut self, byte: u8) -> Result<bool, &'static str> {
        if self.in_string {
            match byte {
                b'\n' => return Err("a string has no closing quote"),
                _ if std::mem::take(&mut self.escaped) => {}
                b'\\' => self.escaped = true,
                b'"' => self.in_string = false,
                _ => {}
            }
            return Ok(self.is_bare());
        }
        if is_space(byte) {
            return Ok(false);
        }
        let may_open = b",:[{".contains(&std::mem::replace(&mut self.last, byte));
        match byte {
            b'"' | b'[' | b'{' if !may_open => return Err("a `,` or a bracket is missing"),
            b'"' => self.in_string = true,
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => {
                self.depth = self.depth.saturating_sub(1);
                return Ok(self.depth == 0);
            }
            _ => {}
        }
        Ok(false)
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

#[cfg(test)]
mod tests;
