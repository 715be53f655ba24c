//! What signals do to a running node.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use crate::cli::COULD_NOT_RUN;
use crate::node::Remote;
use crate::pipeline::{Control, Halt};

/// Two signals this close together count as one.
const ECHO: Duration = Duration::from_millis(20);

fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_io().build()
}

/// SIGXFSZ would end the process. With a handler, which Tokio never removes, the write fails as
/// on a full disk.
pub(super) fn survive_a_file_size_limit() -> io::Result<()> {
    let runtime = runtime()?;
    let too_large = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
    runtime.block_on(async { signal(too_large).map(drop) })
}

/// The first signal drains, and the second halts. While the answer is held, the node is still
/// loading and has nothing to drain, so the first halts.
pub(super) fn drain_or_halt(control: Arc<Control>) -> io::Result<Arc<()>> {
    let runtime = runtime()?;
    let (mut interrupt, mut terminate) = {
        let _in_runtime = runtime.enter();
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    let loading = Arc::new(());
    let is_loading = Arc::downgrade(&loading);
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        runtime.block_on(async {
            let mut last: Option<Instant> = None;
            loop {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
                // `timeout` and some supervisors signal both the process and its group.
                if last.replace(Instant::now()).is_some_and(|last| last.elapsed() < ECHO) {
                    continue;
                }
                if control.is_halted() {
                    std::process::exit(COULD_NOT_RUN.into());
                } else if control.is_hurried() || is_loading.strong_count() > 0 {
                    control.halt(Halt::Cancelled);
                } else {
                    say_draining();
                    control.drain();
                }
            }
        })
    })?;
    Ok(loading)
}

/// Standard error may be stalled, as under `--explain` with a pager, and signals must still work.
fn say_draining() {
    let (said, is_said) = std::sync::mpsc::channel::<()>();
    let _ = std::thread::Builder::new().spawn(move || {
        tracing::info!("draining; a second signal stops at once");
        drop(said);
    });
    let _ = is_said.recv_timeout(Duration::from_millis(500));
}

/// A SIGHUP that comes before the node is sent here is acted on then, as the files may have
/// changed since they were read.
pub(super) fn reload_on_hangup() -> io::Result<oneshot::Sender<Remote>> {
    let runtime = runtime()?;
    let mut hangup = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let (sender, node) = oneshot::channel::<Remote>();
    std::thread::Builder::new().name("hangups".into()).spawn(move || {
        runtime.block_on(async {
            let Ok(node) = node.await else { return };
            while hangup.recv().await.is_some() {
                // The node logs the result.
                let _ = node.reload().await;
            }
        })
    })?;
    Ok(sender)
}
