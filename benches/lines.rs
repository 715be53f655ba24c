//! A filter in a shell pipeline.

use std::fs::File;
use std::process::{Command, Stdio};

use crate::compare::{Target::*, heading, judge, micros};
use crate::measure::Run;
use crate::process::{Site, Watched};
use crate::readings::{HALF, filter, write_file};
use crate::signed::passing;

pub fn filter_lines(run: &Run) {
    let site = Site::new();
    let config = format!(
        "pipelines.p = {{ from = 'stdin', to = 'stdout', stages = [{}] }}",
        filter(HALF, "")
    );
    for size in run.sizes() {
        let (target, count) =
            (heading(size), run.count(1_000_000, size) / if size > 200 { 3 } else { 1 });
        write_file(&site.path("in"), count, size);
        let jq = || {
            let mut jq = Command::new("jq");
            jq.args(["-c", &format!("select(.temperature >= {HALF})")]).stdout(Stdio::null());
            Watched::spawn(jq.stdin(File::open(site.path("in")).unwrap()))
                .finish()
                .unwrap()
                .per(count)
        };
        let [wall, cpu, theirs] = run.medians(|| {
            let ours = site.per_message(&config, "in", count, passing(count));
            [ours.wall, ours.cpu, if run.full { jq().wall } else { 0.0 }]
        });
        micros("time for a line: stdin, Wasm JSON filter, stdout", wall);
        micros("CPU for a line", cpu);
        if run.full {
            micros("time for a line in jq -c 'select(...)'", theirs);
            judge("  times faster than that", theirs / wall, target(AtLeast(5.0)));
        }
    }
}
