//! Reads typed settings out of a TOML document, noting every problem with its place.

pub(super) mod bounds;
mod inherit;
mod wording;

use std::{cell::RefCell, fmt, ops::Range};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue, ValueDeserializer};

use super::problem::{Origin, Problem};
use bounds::MAX_PROBLEMS;
use wording::{deceptive_in, in_our_words, syntax_error};

type Value<'s> = Spanned<DeValue<'s>>;

pub(crate) struct Document<'s> {
    file: &'s str,
    source: &'s str,
    root: Value<'s>,
    problems: RefCell<Vec<Problem>>,
    /// Where the problems are.
    faults: RefCell<Vec<Range<usize>>>,
    /// What was left out so that the rest could be read.
    left_out: RefCell<Vec<Range<usize>>>,
    warnings: RefCell<Vec<Problem>>,
}

/// One value of a document.
#[derive(Clone)]
pub(crate) struct Spot<'d> {
    document: &'d Document<'d>,
    value: &'d Value<'d>,
    /// Its key, or the value itself if it has none.
    key: Range<usize>,
}

impl<'s> Document<'s> {
    /// Parses `source`, and puts the environment's values in for `${NAME}`.
    pub fn parse(file: &'s str, source: &'s str) -> Result<Self, Vec<Problem>> {
        let at = |span: Range<usize>, message: String| {
            Problem::new(Origin::at(file, source, span), message)
        };
        if source.trim_start().starts_with('{') {
            return Err(vec![Problem::new(Origin::whole(file), "this is JSON, and not TOML")]);
        }
        bounds::check_depth(source).map_err(|(span, why)| vec![at(span, why)])?;
        let (table, errors) = DeTable::parse_recoverable(source);
        let mut problems: Vec<_> = bounds::by_line(source, &errors)
            .map(|error| {
                let span = error.span().unwrap_or_default();
                at(span.clone(), syntax_error(source, span, error.message()))
            })
            .collect();
        if !problems.is_empty() {
            return Err(bounds::closed(file, problems));
        }
        let mut root = Spanned::new(0..0, DeValue::Table(table.into_inner()));
        let mut faults = Vec::new();
        expand_all(&mut root, &mut |span, message| {
            if faults.len() < MAX_PROBLEMS {
                faults.push(span.clone());
                problems.push(at(span, message));
            }
        });
        let mut warnings = Vec::new();
        deceptive_in(&root, source, &mut |span, message| {
            if warnings.len() < MAX_PROBLEMS {
                warnings.push(at(span, message));
            }
        });
        let (problems, faults, warnings) = (problems.into(), faults.into(), warnings.into());
        let left_out = RefCell::default();
        Ok(Self { file, source, root, problems, faults, left_out, warnings })
    }

    pub fn root(&self) -> Spot<'_> {
        Spot { document: self, value: &self.root, key: 0..0 }
    }

    /// The problems and the warnings.
    pub fn findings(&self) -> (Vec<Problem>, Vec<Problem>) {
        (bounds::closed(self.file, self.problems.take()), self.warnings.take())
    }

    /// From then on no problem is noted, so nothing counts as sound.
    fn is_given_up(&self) -> bool {
        self.faults.borrow().len() >= MAX_PROBLEMS
    }

    fn origin(&self, span: Range<usize>) -> Origin {
        match span.end {
            0 => Origin::whole(self.file),
            _ => Origin::at(self.file, self.source, span),
        }
    }

    /// Only the first problem of a place is noted, as later ones tend to follow from it.
    fn note(&self, span: Range<usize>, message: impl fmt::Display) {
        if self.is_given_up() || self.faults.borrow().contains(&span) {
            return;
        }
        self.faults.borrow_mut().push(span.clone());
        self.problems.borrow_mut().push(Problem::new(self.origin(span), message));
    }
}

impl<'d> Spot<'d> {
    pub fn get(&self, key: &str) -> Option<Self> {
        let (key, value) = self.value.get_ref().as_table()?.get_key_value(key)?;
        Some(Self { value, key: key.span(), ..*self })
    }

    /// The value under `key`, or this one if there is none: the best place to point at.
    pub fn near(&self, key: &str) -> Self {
        self.get(key).unwrap_or_else(|| self.clone())
    }

    /// The entries of a table. Anything else is a problem.
    pub fn entries(&self) -> Vec<(&'d str, Self)> {
        let Some(table) = self.value.get_ref().as_table() else {
            self.error(format_args!("expected a table, found {}", self.value.get_ref().type_str()));
            return Vec::new();
        };
        table
            .iter()
            .map(|(key, value)| (&**key.get_ref(), Self { value, key: key.span(), ..*self }))
            .collect()
    }

    /// The items of a list, or the value itself as the only one.
    pub fn items(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => {
                items.iter().map(|value| Self { value, key: value.span(), ..*self }).collect()
            }
            None => vec![self.clone()],
        }
    }

    /// The item at an index of the list as it was read, or else the nearest place to it.
    pub fn item(&self, at: usize) -> Self {
        let left_out = self.document.left_out.borrow();
        let mut read = self.items().into_iter().filter(|item| !left_out.contains(&item.key));
        read.nth(at).unwrap_or_else(|| self.clone())
    }

    pub fn keys(&self) -> Vec<&'d str> {
        let table = self.value.get_ref().as_table();
        table.into_iter().flat_map(|table| table.keys()).map(|key| &**key.get_ref()).collect()
    }

    pub fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    /// Whether no problem has been found in it so far.
    pub fn is_sound(&self) -> bool {
        !self.document.is_given_up()
            && !self.document.faults.borrow().iter().any(|span| holds(self.value, span))
    }

    /// The values of a table whose keys have been refused.
    pub fn strays(&self) -> Vec<Self> {
        let values = self.keys().into_iter().filter_map(|key| self.get(key));
        values.filter(|value| self.document.faults.borrow().contains(&value.key)).collect()
    }

    pub fn as_str(&self) -> Option<&'d str> {
        self.value.get_ref().as_str()
    }

    pub fn file(&self) -> &str {
        self.document.file
    }

    pub fn origin(&self) -> Origin {
        self.document.origin(self.value.span())
    }

    pub fn error(&self, message: impl fmt::Display) {
        self.document.note(self.value.span(), message);
    }

    pub fn key_error(&self, message: impl fmt::Display) {
        self.document.note(self.key.clone(), message);
    }

    pub fn warn(&self, message: impl fmt::Display) {
        let mut warnings = self.document.warnings.borrow_mut();
        if warnings.len() < MAX_PROBLEMS {
            warnings.push(Problem::new(self.origin(), message));
        }
    }

    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        self.read_but(&[])
    }

    /// Reads a table, but for the keys `apart`, which the caller reads itself.
    pub fn read_but<T: DeserializeOwned>(&self, apart: &[&str]) -> Option<T> {
        self.read_with(apart, |input| T::deserialize(input))
    }

    /// After each error, the entry at fault is taken out and the rest is read again. So all
    /// problems are found at once, and what is right can still be checked further.
    pub fn read_with<T>(
        &self,
        apart: &[&str],
        read: impl Fn(ValueDeserializer<'d>) -> Result<T, toml::de::Error>,
    ) -> Option<T> {
        let mut value = self.value.clone();
        if let DeValue::Table(table) = value.get_mut() {
            retain(table, |key, _| !apart.contains(&&**key.get_ref()));
        }
        // The tables that have lost a key. What they then lack is no new problem.
        let mut thinned = Vec::new();
        loop {
            let error = match read(value.clone().into()) {
                Ok(settings) => return Some(settings),
                Err(_) if self.document.is_given_up() => return None,
                Err(error) => error,
            };
            let span = error.span().unwrap_or(value.span());
            if !thinned.contains(&span) {
                let at_top = self.entries_at(&span);
                self.document.note(
                    span.clone(),
                    in_our_words(error.message(), if at_top { apart } else { &[] }),
                );
            }
            thinned.push(take_out(&mut value, &span)?);
            self.document.left_out.borrow_mut().push(span);
        }
    }

    fn entries_at(&self, span: &Range<usize>) -> bool {
        self.value
            .get_ref()
            .as_table()
            .is_some_and(|table| table.keys().any(|key| key.span() == *span))
    }
}

/// A table's own span is only its header, so this looks at each of its entries.
fn holds(value: &Value<'_>, span: &Range<usize>) -> bool {
    value.span() == *span
        || match value.get_ref() {
            DeValue::Table(table) => {
                table.iter().any(|(key, value)| key.span() == *span || holds(value, span))
            }
            DeValue::Array(items) => items.iter().any(|item| holds(item, span)),
            _ => false,
        }
}

/// Removes the entry or item at `span`, and gives the span of what held it.
fn take_out(value: &mut Value<'_>, span: &Range<usize>) -> Option<Range<usize>> {
    let holder = value.span();
    match value.get_mut() {
        DeValue::Table(table) => {
            if let Some(holder) = table.iter_mut().find_map(|(_, value)| take_out(value, span)) {
                return Some(holder);
            }
            let before = table.len();
            retain(table, |key, value| key.span() != *span && value.span() != *span);
            (table.len() < before).then_some(holder)
        }
        DeValue::Array(items) => {
            if let Some(holder) = items.iter_mut().find_map(|item| take_out(item, span)) {
                return Some(holder);
            }
            let before = items.len();
            *items = items.iter().filter(|item| item.span() != *span).cloned().collect();
            (items.len() < before).then_some(holder)
        }
        _ => None,
    }
}

fn retain<'s>(table: &mut DeTable<'s>, keep: impl Fn(&Spanned<DeString<'s>>, &Value<'s>) -> bool) {
    *table = std::mem::take(table).into_iter().filter(|(key, value)| keep(key, value)).collect();
}

fn expand_all(value: &mut Value<'_>, note: &mut impl FnMut(Range<usize>, String)) {
    let span = value.span();
    match value.get_mut() {
        DeValue::String(text) if text.contains("${") => match expand(text) {
            Ok(expanded) => *text = expanded.into(),
            Err(why) => note(span, why),
        },
        DeValue::Array(items) => items.iter_mut().for_each(|item| expand_all(item, note)),
        DeValue::Table(table) => table.iter_mut().for_each(|(_, value)| expand_all(value, note)),
        _ => {}
    }
}

pub(super) fn expand(mut rest: &str) -> Result<String, String> {
    let mut text = String::new();
    while let Some((before, after)) = rest.split_once("${") {
        text.push_str(before);
        if before.ends_with('$') {
            text.push('{');
            rest = after;
            continue;
        }
        let (name, after) = after
            .split_once('}')
            .ok_or("`${` has no `}`; write `$${` for the characters themselves")?;
        let value = Some(name)
            .filter(|name| !name.is_empty() && !name.contains(['=', '\0']))
            .and_then(|name| std::env::var(name).ok());
        text.push_str(&value.ok_or_else(|| format!("the environment has no `{name}`; set it, or write `$${{` for the characters themselves"))?);
        rest = after;
    }
    Ok(text + rest)
}
