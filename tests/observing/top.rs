//! `stagehost top`, into a pipe and on a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::process::Child;
use std::ptr::{null, null_mut};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::{Process, Project, json_lines, wait_until};

const TOP: [&str; 3] = ["top", "--interval", "100ms"];
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

/// `gate` runs each payload as a script, and `slow` sleeps.
fn project() -> Project {
    Project::new(
        "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\nto.pipeline = 'after'\nstages = [\
         { name = 'gate', wasm = 'probe.wasm' }, \
         { name = 'slow', wasm = 'probe.wasm', config.process = [['sleep', 150]] }]\n\
         [pipelines.after]\nto = 'stdout'",
    )
}

/// One fails, two are dropped, and three go through both pipelines.
fn feed(project: &Project, node: &mut Process, reason: &str) {
    let drop = json!([["drop", reason]]);
    node.send(format!("[[\"fail\", \"no\"]]\n{drop}\n{drop}\na\nb\nc\n"));
    node.wait_for("all have ended", || project.outcomes().len() == 9);
}

fn frames(top: &Process) -> Vec<Value> {
    json_lines(top.stdout().rsplit_once('\n').unwrap_or_default().0)
}

#[test]
fn one_plain_frame_names_the_slowest_stage_and_the_reasons() {
    let project = project();
    project.call(&["top"]).expect(1).logged("no node is running");
    project.call(&["top", "--interval", "1ms"]).expect(2).logged("at least 50ms");
    let mut node = project.start();
    feed(&project, &mut node, "\u{1b}[2J\n\u{202e}cold");
    let top = project.call(&[&TOP[..], &["--once"]].concat()).expect(0);
    let top = top.printed("edge: ready").printed("slowest: p/slow, ").printed("\n> slow ");
    let text = top.printed(r"2 drop \u{1b}[2J\n\u{202e}cold, 1 fail stage_error").stdout();
    assert!(text.is_ascii() && !text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    let row = text.lines().find(|line| line.starts_with("p ")).unwrap();
    assert_eq!(
        row.split_whitespace().collect::<Vec<_>>(),
        ["p", "0", "0", "0", "0", "0", "0", "1"]
    );
}

#[test]
fn rates_add_up_to_what_happened_also_across_a_restart() {
    let project = project();
    let mut node = project.start();
    let top = Process::spawn(project.command(&[&TOP[..], &["--json"]].concat()));
    let total = |rate: &str| {
        let counts = frames(&top).into_iter().map(|frame| {
            let rate = frame["pipelines"].pointer(rate).and_then(Value::as_f64).unwrap_or(0.0);
            rate * frame["seconds"].as_f64().unwrap()
        });
        counts.sum::<f64>().round()
    };
    top.lines(1);
    feed(&project, &mut node, "cold");
    top.wait_for("it has seen all", || total("/p/rates/continue") == 3.0);
    let rates = ["/p/rates/in", "/p/rates/drop", "/p/rates/fail", "/p/stages/1/rates/in"];
    assert_eq!(rates.map(total), [6.0, 2.0, 1.0, 3.0]);
    top.wait_for("the node is idle", || frames(&top).pop().unwrap()["idle"] == true);
    let frame = frames(&top).pop().unwrap();
    assert_eq!(frame["slowest"], json!({ "pipeline": "p", "stage": "slow" }));
    let slow =
        ["mean", "share", "fuel"].map(|it| frame["pipelines"]["p"]["stages"][1][it].as_f64());
    assert!(slow[0] >= Some(0.15) && slow[1] > Some(0.33) && slow[2] > Some(0.0), "{frame}");

    node.stop().expect(0);
    top.wait_for_log("waiting for the node");
    let mut node = project.start();
    node.send("d\n");
    top.wait_for("it has seen the new run", || total("/p/rates/continue") == 4.0);
}

/// `top` on a terminal that it controls.
struct Terminal {
    top: Child,
    /// The user's end, and the program's.
    ends: [File; 2],
    shown: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    fn open(project: &Project, columns: u16, rows: u16) -> Self {
        let (mut user, mut program) = (0, 0);
        // SAFETY: it writes two new descriptors, which the files then own.
        let ends = unsafe {
            assert_eq!(libc::openpty(&mut user, &mut program, null_mut(), null(), null()), 0);
            [user, program].map(|fd| File::from_raw_fd(fd).try_clone().unwrap())
        };
        resize(&ends[0], columns, rows);
        let mut command = project.command(&TOP);
        let [input, output] = [(); 2].map(|()| ends[1].try_clone().unwrap());
        command.env("TERM", "xterm").stdin(input).stdout(output);
        // SAFETY: both calls are allowed between `fork` and `exec`.
        unsafe {
            command.pre_exec(|| {
                libc::setsid();
                libc::ioctl(0, libc::TIOCSCTTY as _, 0);
                Ok(())
            })
        };
        let shown = Arc::<Mutex<Vec<u8>>>::default();
        let (mut screen, so_far) = (ends[0].try_clone().unwrap(), shown.clone());
        std::thread::spawn(move || {
            let mut piece = [0; 4096];
            while let Ok(length @ 1..) = screen.read(&mut piece) {
                so_far.lock().extend_from_slice(&piece[..length]);
            }
        });
        Self { top: command.spawn().unwrap(), ends, shown }
    }

    fn shown(&self) -> String {
        String::from_utf8_lossy(&self.shown.lock()).into()
    }

    /// The lines of the latest whole frame, once it has `text`.
    #[track_caller]
    fn frame_with(&self, text: &str) -> Vec<String> {
        let mut lines = Vec::new();
        wait_until(&format!("the terminal shows {text}"), || {
            let shown = self.shown();
            let frame = shown.rsplit("\x1b[1;1H").nth(1).unwrap_or_default();
            let styled = frame.split("\x1b[m").filter_map(|it| it.rsplit("\x1b[").next());
            lines = styled.filter_map(|it| Some(it.split_once('m')?.1.to_owned())).collect();
            lines.iter().any(|line| line.contains(text))
        });
        lines
    }

    fn echoes(&self) -> bool {
        // SAFETY: it writes only to `settings`, which are plain numbers.
        unsafe {
            let mut settings: libc::termios = std::mem::zeroed();
            assert_eq!(libc::tcgetattr(self.ends[1].as_raw_fd(), &mut settings), 0);
            settings.c_lflag & libc::ECHO != 0
        }
    }

    fn press(&mut self, key: u8) {
        self.ends[0].write_all(&[key]).unwrap();
    }

    #[track_caller]
    fn wait_until_restored(&self) {
        wait_until("the terminal is as it was", || self.shown().ends_with(LEAVE) && self.echoes());
    }

    #[track_caller]
    fn end_with(mut self, key: u8) {
        assert!(!self.echoes());
        self.press(key);
        self.wait_until_restored();
        assert!(self.top.wait().unwrap().success());
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.top.kill();
        let _ = self.top.wait();
    }
}

fn resize(terminal: &File, ws_col: u16, ws_row: u16) {
    let size = libc::winsize { ws_col, ws_row, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: it only reads `size`.
    assert_eq!(unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCSWINSZ, &size) }, 0);
}

#[test]
fn it_fits_a_terminal_outlasts_the_node_and_leaves_no_trace() {
    let project = project();
    let mut node = project.start();
    feed(&project, &mut node, &"寒".repeat(80));
    let terminal = Terminal::open(&project, 120, 30);
    let lines = terminal.frame_with("> slow");
    assert!(
        lines[2].contains("FUEL") && lines.iter().any(|it| it.contains("2 drop 寒")),
        "{lines:#?}"
    );

    for (columns, rows) in [(40, 30), (30, 6)] {
        resize(&terminal.ends[0], columns, rows);
        let width = |line: &String| line.chars().count() + line.matches('寒').count();
        wait_until("the frame fits", || {
            let lines = terminal.frame_with("> slow");
            lines.len() <= rows.into() && lines.iter().all(|line| width(line) <= columns.into())
        });
    }
    terminal.frame_with("more rows");

    node.stop().expect(0);
    terminal.frame_with("waiting for the node");
    let _node = project.start();
    terminal.frame_with("no stage has been called yet");
    assert!(terminal.shown().starts_with("\x1b[?1049h") && !terminal.shown().contains("\x1b[2J"));
    terminal.end_with(b'\x03');
}

#[test]
fn it_gives_the_terminal_back_while_suspended_and_on_q() {
    let project = project();
    let _node = project.start();
    let mut terminal = Terminal::open(&project, 80, 24);
    terminal.frame_with("edge: ready");
    terminal.press(b'\x1a');
    terminal.wait_until_restored();
    wait_until("it has the terminal again", || {
        let top = rustix::process::Pid::from_child(&terminal.top);
        rustix::process::kill_process(top, rustix::process::Signal::CONT).unwrap();
        !terminal.echoes()
    });
    terminal.end_with(b'q');
}
