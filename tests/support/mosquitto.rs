//! A real Mosquitto on a free loopback port, and its command-line clients.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, process, thread};

/// How long any condition may take before its test fails.
const PATIENCE: Duration = Duration::from_secs(60);
const INSTALL: &str = "install Debian's `mosquitto` and `mosquitto-clients`";

/// It is killed, and its files are removed, when it is dropped.
pub struct Mosquitto {
    port: u16,
    second_port: u16,
    folder: PathBuf,
    /// Lines that follow the base config, and override it.
    extra: String,
    process: Option<Child>,
}

impl Mosquitto {
    /// A broker that forgets everything when it stops.
    pub fn start() -> Self {
        Self::with_config("")
    }

    /// A broker whose sessions and retained messages outlive `stop`.
    pub fn persistent() -> Self {
        Self::with_config("persistence true")
    }

    pub fn with_config(extra: &str) -> Self {
        Self::with_files(extra, &[])
    }

    /// Writes `files` into the broker's folder, for which `{folder}` stands in `extra`.
    /// `{second-port}` stands for a free port, for another listener.
    pub fn with_files(extra: &str, files: &[(&str, &str)]) -> Self {
        let folder = env::temp_dir().join(format!("mosquitto-{}", unique()));
        fs::create_dir_all(&folder).unwrap();
        // Started by root, it goes on as another user, who must be able to save here.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        for (name, text) in files {
            fs::write(folder.join(name), text).unwrap();
        }
        let extra = extra.replace("{folder}", folder.to_str().unwrap());
        let mut broker = Self { port: 0, second_port: 0, folder, extra, process: None };
        // Another process may take a port between its choice and the broker's start.
        let started = (0..10).any(|_| {
            (broker.port, broker.second_port) = (free_port(), free_port());
            broker.launch()
        });
        assert!(started, "mosquitto did not start:\n{}", broker.log());
        broker
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn second_port(&self) -> u16 {
        self.second_port
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port())
    }

    /// Stops it cleanly, which is when a persistent one saves.
    pub fn stop(&mut self) {
        // It misses a signal that comes just after it has logged that it runs.
        let stopped = eventually(|| {
            self.process.take_if(|process| process.try_wait().unwrap().is_some());
            if self.process.is_some() {
                self.signal("TERM");
            }
            self.process.is_none()
        });
        assert!(stopped, "mosquitto did not stop:\n{}", self.log());
    }

    /// Stops it if it runs, and starts it on the same port.
    pub fn restart(&mut self) {
        self.stop();
        assert!(eventually(|| self.launch()), "mosquitto did not restart:\n{}", self.log());
    }

    /// Sends it a signal by name. `STOP` makes it silent, and `CONT` ends that.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.as_ref().expect("it is stopped").id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// What it has logged since it last started. The line `log_type debug` adds every packet.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.join("log")).unwrap()).into_owned()
    }

    /// Waits until the log has `text` at least `count` times.
    pub fn wait_for_log(&self, text: &str, count: usize) {
        let seen = eventually(|| self.log().matches(text).count() >= count);
        assert!(seen, "mosquitto did not log {text:?} {count} times:\n{}", self.log());
    }

    /// Publishes at QoS 1, and returns once the broker has the message.
    pub fn publish(&self, topic: &str, payload: impl AsRef<[u8]>) {
        self.publish_with(&[], topic, payload);
    }

    /// `options` go to `mosquitto_pub`: `-r` retains, and `-q 0` lowers the QoS.
    pub fn publish_with(&self, options: &[&str], topic: &str, payload: impl AsRef<[u8]>) {
        let source = if payload.as_ref().is_empty() { "-n" } else { "-s" };
        self.run_publisher(&[options, &["-t", topic, source]].concat(), payload.as_ref());
    }

    /// Publishes each line as a message, in order.
    pub fn publish_lines(&self, topic: &str, lines: impl AsRef<[u8]>) {
        self.publish_lines_with(&[], topic, lines);
    }

    pub fn publish_lines_with(&self, options: &[&str], topic: &str, lines: impl AsRef<[u8]>) {
        self.run_publisher(&[options, &["-t", topic, "-l"]].concat(), lines.as_ref());
    }

    /// Returns once the broker has the subscription.
    pub fn subscribe(&self, filter: &str) -> Subscriber {
        self.subscribe_with(&[], filter)
    }

    /// `options` go to `mosquitto_sub`: with `-c`, its session lasts through a restart of a
    /// persistent broker.
    pub fn subscribe_with(&self, options: &[&str], filter: &str) -> Subscriber {
        let id = format!("subscriber-{}", unique());
        let mut command = self.client("mosquitto_sub");
        command.args(["-i", &id, "-t", filter, "-F", "%x %t"]).args(options);
        let mut process = command.stdout(Stdio::piped()).spawn().expect(INSTALL);
        let output = BufReader::new(process.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || output.lines().map_while(Result::ok).all(|l| sender.send(l).is_ok()));
        let subscriber = Subscriber { process, lines };
        self.wait_for_log(&format!(": {id} "), 1);
        subscriber
    }

    fn client(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-q", "1"]);
        command
    }

    fn run_publisher(&self, arguments: &[&str], input: &[u8]) {
        let mut command = self.client("mosquitto_pub");
        let mut process = command.args(arguments).stdin(Stdio::piped()).spawn().expect(INSTALL);
        let written = process.stdin.take().unwrap().write_all(input);
        if !eventually(|| process.try_wait().unwrap().is_some()) {
            process.kill().unwrap();
        }
        let status = process.wait().unwrap();
        assert!(status.success() && written.is_ok(), "mosquitto_pub {arguments:?}: {status}");
    }

    /// Answers whether it came up.
    fn launch(&mut self) -> bool {
        let config = self.folder.join("mosquitto.conf");
        let text = format!(
            "listener {} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n\
             max_queued_messages 1000000\npersistence_location {}/\nlog_dest stderr\n\
             log_type error\nlog_type warning\nlog_type notice\nlog_type information\n\
             log_type subscribe\nlog_type unsubscribe\n{}\n",
            self.port,
            self.folder.display(),
            self.extra.replace("{second-port}", &self.second_port.to_string())
        );
        fs::write(&config, text).unwrap();
        let log = File::create(self.folder.join("log")).unwrap();
        let sbin = Path::new("/usr/sbin/mosquitto");
        let mut command = Command::new(if sbin.exists() { sbin } else { Path::new("mosquitto") });
        command.arg("-c").arg(config).stdout(Stdio::null()).stderr(log);
        let mut process = command.spawn().expect(INSTALL);
        let running = || self.log().lines().any(|line| line.ends_with(" running"));
        if eventually(|| running() || process.try_wait().unwrap().is_some()) && running() {
            self.process = Some(process);
        } else {
            end(&mut process);
        }
        self.process.is_some()
    }
}

impl Drop for Mosquitto {
    fn drop(&mut self) {
        self.process.iter_mut().for_each(end);
        let _ = fs::remove_dir_all(&self.folder);
    }
}

/// A running `mosquitto_sub`.
pub struct Subscriber {
    process: Child,
    lines: Receiver<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Received {
    pub topic: String,
    pub payload: Vec<u8>,
}

impl Received {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.payload).unwrap()
    }
}

impl Subscriber {
    /// Waits for the next message.
    pub fn receive(&self) -> Received {
        let line = self.lines.recv_timeout(PATIENCE).expect("no message arrived");
        let (hex, topic) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        Received { topic: topic.into(), payload: (0..hex.len()).step_by(2).map(byte).collect() }
    }

    /// Waits for the next `count` messages, and gives their payloads as text.
    pub fn texts(&self, count: usize) -> Vec<String> {
        (0..count).map(|_| self.receive().text().to_owned()).collect()
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        end(&mut self.process);
    }
}

pub(super) fn end(process: &mut Child) {
    let _ = process.kill();
    let _ = process.wait();
}

/// One from below the range that the system hands out by itself, where no outgoing connection
/// can take it while the broker is stopped.
pub fn free_port() -> u16 {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let start = process::id() as usize * 211;
    let ports =
        (0..20_000).map(|_| 10_000 + ((start + NEXT.fetch_add(1, Relaxed)) % 20_000) as u16);
    let mut free = ports.filter(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    free.next().expect("no loopback port is free")
}

fn unique() -> String {
    format!("{:016x}", RandomState::new().hash_one(process::id()))
}

pub(super) fn eventually(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        thread::sleep(Duration::from_millis(3));
    }
    true
}
