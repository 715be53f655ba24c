//! Taps that stall, go away or are left behind.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{PLAIN, listen};
use crate::support::{Process, Project, Signal, wait_until};

#[test]
fn a_stalled_tap_holds_up_nothing_and_is_told_all_that_it_lost() {
    const COUNT: usize = 2000;
    let project = Project::new(&PLAIN.replace("'out'", "'/dev/null'"));
    let mut node = project.start();
    let tap = listen(&project, "");
    tap.signal(Signal::STOP);
    let line = format!("{}\n", "x".repeat(100_000));
    let mut send_all = |rounds: usize| {
        (0..COUNT / 2).for_each(|_| node.send(&line));
        node.wait_for("all is through", || project.outcomes().len() == rounds * COUNT / 2);
        node.kilobytes()
    };
    let (half, whole) = (send_all(1), send_all(2));
    assert!(whole < half + 50_000, "100MB more grew it from {half}kB to {whole}kB");

    tap.signal(Signal::CONT);
    let lost =
        || Some(tap.log().rsplit_once("lost ")?.1.split_once(' ')?.0.parse::<usize>().unwrap());
    tap.wait_for("each is shown or counted", || {
        lost().is_some_and(|lost| lost + tap.stdout().lines().count() == COUNT)
    });
}

#[test]
fn a_stalled_tap_does_not_keep_the_node_from_ending() {
    let project = Project::new(PLAIN);
    let mut node = project.start();
    let tap = listen(&project, "--full");
    tap.signal(Signal::STOP);
    node.send(format!("{}\n", "x".repeat(4_000_000)));
    node.finish().expect(0);
    tap.signal(Signal::CONT);
    tap.wait().expect(0).logged("its last events may be lost");
}

#[test]
fn taps_are_bounded_and_one_that_goes_frees_its_place_though_nothing_matches() {
    let project = Project::new(PLAIN);
    let _node = project.start();
    let mut taps: Vec<Process> = (0..16).map(|_| listen(&project, "--kind none")).collect();
    let one_more = || project.call(&["tap", "--for", "1ms"]);
    one_more().expect(1).logged("already has 16 taps");
    assert_eq!(project.status()["ready"], true);
    taps.pop();
    wait_until("its place is free", || one_more().status == Some(0));
}

#[test]
fn a_reader_that_has_had_enough_ends_it_quietly() {
    let project = Project::new(PLAIN);
    let mut node = project.start();
    let mut command = project.command(&["tap"]);
    let mut tap = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(tap.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(log.next().unwrap(), "listening for outcomes in all pipelines");
    node.send("first\n");
    let first = BufReader::new(tap.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(first.ends_with("first"), "{first}");
    wait_until("it ends", || tap.try_wait().unwrap().is_some());
    assert_eq!((tap.wait().unwrap().code(), log.next()), (Some(0), None));
}
