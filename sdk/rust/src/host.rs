//! The node's log, clock and personality.

use crate::imports::host;

/// How much a log line matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Step-by-step detail.
    Trace,
    /// Help in finding a fault.
    Debug,
    /// Normal events.
    Info,
    /// Something odd that the stage got past.
    Warn,
    /// A fault. The last one before a trap becomes the failure's detail.
    Error,
}

/// Writes to the node's log, under the stage's name.
pub fn log(level: Level, text: impl AsRef<str>) {
    let level = match level {
        Level::Trace => host::Level::Trace,
        Level::Debug => host::Level::Debug,
        Level::Info => host::Level::Info,
        Level::Warn => host::Level::Warn,
        Level::Error => host::Level::Error,
    };
    host::log(level, text.as_ref());
}

/// Logs at [`Level::Trace`].
pub fn trace(text: impl AsRef<str>) {
    log(Level::Trace, text);
}

/// Logs at [`Level::Debug`].
pub fn debug(text: impl AsRef<str>) {
    log(Level::Debug, text);
}

/// Logs at [`Level::Info`].
pub fn info(text: impl AsRef<str>) {
    log(Level::Info, text);
}

/// Logs at [`Level::Warn`].
pub fn warn(text: impl AsRef<str>) {
    log(Level::Warn, text);
}

/// Logs at [`Level::Error`].
pub fn error(text: impl AsRef<str>) {
    log(Level::Error, text);
}

/// Nanoseconds since the Unix epoch.
pub fn now() -> u64 {
    host::now()
}

/// One trait of the node's personality, such as `chill`, from 0 to 100.
pub fn personality(name: &str) -> Option<u8> {
    host::personality(name)
}
