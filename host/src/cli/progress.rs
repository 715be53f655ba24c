//! A line on the terminal that shows how far a long run has come through its files.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError::Timeout};
use std::time::{Duration, Instant};

use crate::node::Remote;

const FIRST: Duration = Duration::from_secs(1);
const EVERY: Duration = Duration::from_millis(250);
const CLEAR: &str = "\x1b[K";

/// Shows it while `work` runs.
pub(super) fn during<T>(node: &Remote, work: impl FnOnce() -> T) -> T {
    if !io::stderr().is_terminal() || std::env::var_os("TERM").is_some_and(|term| term == "dumb") {
        return work();
    }
    let (working, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new()
            .name("progress".into())
            .spawn_scoped(scope, move || show(node, &ended));
        let _working = working;
        work()
    })
}

/// The cursor goes back to the start of the line, so that a log line takes its place.
fn show(node: &Remote, ended: &mpsc::Receiver<()>) {
    let (start, mut shown) = (Instant::now(), false);
    while ended.recv_timeout(if shown { EVERY } else { FIRST }) == Err(Timeout) {
        // Messages on the same terminal are progress enough.
        let progress = node.progress().filter(|it| !(it.prints && io::stdout().is_terminal()));
        let progress = progress.filter(|it| it.share < 1.0);
        let line = progress.map(|it| {
            let time = start.elapsed().as_secs_f64();
            let left = Duration::try_from_secs_f64((time / it.share - time).ceil());
            let left = left.map_or("?".into(), |left| humantime::format_duration(left).to_string());
            let (percent, rate) = ((it.share * 100.0).floor(), it.outcomes as f64 / time);
            format!("{percent}%: {} messages, {rate:.0}/s, {left} left", it.outcomes)
        });
        if std::mem::replace(&mut shown, line.is_some()) || shown {
            let _ = write!(io::stderr().lock(), "{CLEAR}{}\r", line.unwrap_or_default());
        }
    }
    if shown {
        let _ = io::stderr().write_all(CLEAR.as_bytes());
    }
}
