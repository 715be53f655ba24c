//! What a long run shows on a terminal.

use std::fs::File;
use std::io::Read;
use std::os::fd::FromRawFd;
use std::ptr::{null, null_mut};

use crate::support::Project;

#[test]
fn a_long_run_through_a_file_shows_its_progress_on_a_terminal_alone() {
    let project = Project::new(
        "node.name = 'edge'\n[pipelines.p]\nfrom.file = 'in'\nto.file = 'out'\n\
         stages = [{ name = 's', wasm = 'probe.wasm', config.process = [['sleep', 50]] }]",
    );
    project.write("in", "line\n".repeat(50));
    let (mut screen, mut terminal) = (0, 0);
    // SAFETY: it writes two new descriptors, which the files then own.
    let [mut screen, terminal] = unsafe {
        assert_eq!(libc::openpty(&mut screen, &mut terminal, null_mut(), null(), null()), 0);
        [screen, terminal].map(|fd| File::from_raw_fd(fd))
    };
    let mut node = project.command(&["run"]).env("TERM", "xterm").stderr(terminal).spawn().unwrap();
    let mut shown = Vec::new();
    while !String::from_utf8_lossy(&shown).contains("50 continue") {
        let mut piece = [0; 1024];
        let length = screen.read(&mut piece).unwrap();
        shown.extend_from_slice(&piece[..length]);
    }
    assert!(node.wait().unwrap().success());
    let shown = String::from_utf8_lossy(&shown);
    let percents = shown.split("\x1b[K").filter_map(|line| line.split_once("%: ")?.0.parse().ok());
    let percents: Vec<u8> = percents.collect();
    assert!(percents.is_sorted() && percents.iter().any(|it| (1..100).contains(it)), "{shown:?}");
    assert!(
        shown.contains("left\r\x1b[Kp: 50 continue") || shown.contains("\x1b[K\r"),
        "{shown:?}"
    );
    assert!(!project.run("").expect(0).log.contains('%'));
}
