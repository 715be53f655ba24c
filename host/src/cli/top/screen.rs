//! The terminal, for as long as `top` has it.

use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::sync::mpsc::SyncSender;
use std::thread;

use rustix::process::{Signal, getpid, kill_process};
use tokio::signal::unix::{SignalKind, signal};

use super::frame::Frame;
use super::table::{Line, Style};

/// The alternate screen, with no cursor and no wrapping.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

pub(super) enum Cue {
    News(Result<Frame, String>),
    Resized,
    Suspend,
    Quit,
}

/// Dropping it gives the terminal back as it was.
pub(super) struct Screen {
    /// How the keyboard was set, if there is one.
    keyboard: Option<libc::termios>,
    colour: bool,
}

/// The columns and rows of standard output.
pub(super) fn size() -> Option<(usize, usize)> {
    terminal_size::terminal_size_of(io::stdout())
        .map(|(width, height)| (width.0.into(), height.0.into()))
}

impl Screen {
    pub fn take(cues: &SyncSender<Cue>) -> io::Result<Self> {
        // First, so that no signal finds the terminal changed and nobody to change it back.
        forward_signals(cues.clone())?;
        let screen = Self { keyboard: keyboard(), colour: std::env::var_os("NO_COLOR").is_none() };
        screen.enter()?;
        if screen.keyboard.is_some() {
            forward_keys(cues.clone())?;
        }
        Ok(screen)
    }

    fn enter(&self) -> io::Result<()> {
        if let Some(mut keyboard) = self.keyboard {
            keyboard.c_lflag &= !(libc::ECHO | libc::ICANON);
            (keyboard.c_cc[libc::VMIN], keyboard.c_cc[libc::VTIME]) = (1, 0);
            set_keyboard(&keyboard);
        }
        write(ENTER)
    }

    fn leave(&self) {
        self.keyboard.iter().for_each(set_keyboard);
        let _ = write(LEAVE);
    }

    /// Returns once the shell has resumed the process.
    pub fn suspend(&mut self) -> io::Result<()> {
        self.leave();
        kill_process(getpid(), Signal::STOP)?;
        self.enter()
    }

    /// Each line is written over the one before it, as to clear the screen would flicker.
    pub fn draw(&mut self, lines: &[Line]) -> io::Result<()> {
        let (width, height) = size().unwrap_or((usize::MAX, usize::MAX));
        let mut all = String::new();
        for (row, Line { text, style }) in (1..).zip(lines) {
            // In the last column, to erase the rest would take the last character too.
            let full = unicode_width::UnicodeWidthStr::width(text.as_str()) >= width;
            let erase = if full { "" } else { "\x1b[K" };
            all += &format!("\x1b[{row};1H\x1b[{}m{text}\x1b[m{erase}", self.code(*style));
        }
        if lines.len() < height {
            all += &format!("\x1b[{};1H\x1b[J", lines.len() + 1);
        }
        write(&all)
    }

    fn code(&self, style: Style) -> &'static str {
        match style {
            Style::Plain => "0",
            Style::Faint => "2",
            Style::Heading => "7",
            Style::Slowest if self.colour => "1;33",
            Style::Alarm if self.colour => "1;31",
            Style::Pipeline | Style::Slowest | Style::Alarm => "1",
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.leave();
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush())
}

fn keyboard() -> Option<libc::termios> {
    let mut settings = MaybeUninit::zeroed();
    // SAFETY: it writes only to `settings`, which are plain numbers.
    unsafe {
        (libc::tcgetattr(libc::STDIN_FILENO, settings.as_mut_ptr()) == 0)
            .then(|| settings.assume_init())
    }
}

fn set_keyboard(settings: &libc::termios) {
    // SAFETY: it only reads `settings`.
    unsafe { libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, settings) };
}

fn forward_keys(cues: SyncSender<Cue>) -> io::Result<()> {
    let listen = move || {
        if io::stdin().lock().bytes().map_while(Result::ok).any(|key| key == b'q') {
            let _ = cues.send(Cue::Quit);
        }
    };
    thread::Builder::new().name("keys".into()).spawn(listen).map(drop)
}

fn forward_signals(cues: SyncSender<Cue>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _in_runtime = runtime.enter();
    for number in
        [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGTSTP, libc::SIGWINCH]
    {
        let (mut signals, cues) = (signal(SignalKind::from_raw(number))?, cues.clone());
        runtime.spawn(async move {
            while signals.recv().await.is_some() {
                let _ = cues.send(match number {
                    libc::SIGWINCH => Cue::Resized,
                    libc::SIGTSTP => Cue::Suspend,
                    _ => Cue::Quit,
                });
            }
        });
    }
    let listen = move || runtime.block_on(std::future::pending::<()>());
    thread::Builder::new().name("signals".into()).spawn(listen).map(drop)
}
