//! How far a run has come through its files.

use std::sync::atomic::Ordering::Relaxed;

use super::Remote;
use crate::connectors::Address;

pub(crate) struct Progress {
    /// From 0 to 1.
    pub share: f64,
    pub outcomes: u64,
    /// Some pipeline writes to standard output.
    pub prints: bool,
}

impl Remote {
    /// `None` if it reads no plain file.
    pub fn progress(&self) -> Option<Progress> {
        let board = self.0.board.lock().clone();
        let (mut done, mut all) = (0.0, 0.0);
        for pipeline in board.pipelines.values() {
            for (reader, size) in pipeline.readers.iter().filter_map(|it| Some((it, it.size?))) {
                done +=
                    reader.feed.read.load(Relaxed).min(size) as f64 * pipeline.running.share_done();
                all += size as f64;
            }
        }
        let counts = self.0.counts();
        let mut targets = board.plan.pipelines.iter().flat_map(|pipeline| pipeline.targets());
        (all > 0.0).then(|| Progress {
            share: done / all,
            outcomes: counts.continued + counts.dropped + counts.failed,
            prints: targets.any(|(_, target)| target.address == Address::Stdout),
        })
    }
}
