//! Real NATS servers with JetStream on free loopback ports, and a blocking client for them.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use async_nats::ConnectOptions;
use async_nats::jetstream::stream::{self, RawMessageErrorKind};
use async_nats::jetstream::{self, Context};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use rustix::process::{Pid, Signal, kill_process};

use super::mosquitto::{end, eventually, free_port};

/// How many requests the client has under way at once.
const WINDOW: usize = 256;

/// The servers are killed, and their files are removed, when it is dropped.
pub struct Nats {
    servers: Vec<Server>,
    /// Lines that follow the base config.
    extra: String,
    login: Box<dyn Fn() -> ConnectOptions + Send + Sync>,
    folder: tempfile::TempDir,
}

struct Server {
    port: u16,
    route_port: u16,
    process: Option<Child>,
}

/// A message that a stream holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Got {
    pub subject: String,
    pub headers: BTreeMap<String, String>,
    pub payload: Vec<u8>,
}

impl Got {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.payload).unwrap()
    }
}

impl Nats {
    /// One server.
    pub fn start() -> Self {
        Self::with_config("")
    }

    pub fn with_config(extra: &str) -> Self {
        Self::with_files(extra, &[])
    }

    /// Writes `files` into the server's folder, for which `{folder}` stands in `extra`.
    pub fn with_files(extra: &str, files: &[(&str, &str)]) -> Self {
        Self::of(1, extra, files)
    }

    /// Three servers, `n0` to `n2`, that have elected a leader.
    pub fn cluster() -> Self {
        let nats = Self::of(3, "", &[]);
        // This works only once the leader knows of all three.
        nats.add_stream("READY", &["cluster-ready"]);
        nats.retry("delete a stream", async |js| js.delete_stream("READY").await);
        nats
    }

    /// How this client gets into a server that asks for credentials or TLS.
    pub fn login(mut self, options: impl Fn() -> ConnectOptions + Send + Sync + 'static) -> Self {
        self.login = Box::new(options);
        self
    }

    /// Of the first server.
    pub fn port(&self) -> u16 {
        self.servers[0].port
    }

    /// Of the first server.
    pub fn url(&self) -> String {
        self.servers[0].url()
    }

    /// Of all the servers, as a TOML array.
    pub fn urls_toml(&self) -> String {
        format!("{:?}", self.servers.iter().map(Server::url).collect::<Vec<_>>())
    }

    /// With SIGKILL.
    pub fn kill(&mut self, n: usize) {
        self.servers[n].process.take().iter_mut().for_each(end);
    }

    /// Stops every server cleanly.
    pub fn stop(&mut self) {
        (0..self.servers.len()).for_each(|n| self.stop_one(n));
    }

    /// Stops it if it runs, and starts it on the same port with what it had stored.
    pub fn restart(&mut self, n: usize) {
        self.stop_one(n);
        assert!(eventually(|| self.launch(n)), "nats-server did not restart:\n{}", self.log(n));
    }

    /// `STOP` makes it silent, and `CONT` ends that.
    pub fn signal(&self, n: usize, signal: Signal) {
        let process = self.servers[n].process.as_ref().expect("it is stopped");
        kill_process(Pid::from_child(process), signal).unwrap();
    }

    /// What it has logged since it last started.
    pub fn log(&self, n: usize) -> String {
        String::from_utf8_lossy(&fs::read(self.file(n, "log")).unwrap_or_default()).into()
    }

    /// On disk, with a copy on every server.
    pub fn add_stream(&self, name: &str, subjects: &[&str]) {
        let config = stream::Config {
            name: name.into(),
            subjects: subjects.iter().map(|it| it.to_string()).collect(),
            num_replicas: self.servers.len(),
            ..Default::default()
        };
        self.retry("add a stream", async |js| js.create_stream(config.clone()).await.map(drop));
    }

    /// In order and with no headers. It returns once a stream has them all.
    pub fn publish_all(&self, subject: &str, payloads: impl IntoIterator<Item: AsRef<[u8]>>) {
        self.with(async |js| {
            let publish = |payload| js.publish(subject.to_owned(), payload);
            let sent = futures_util::stream::iter(payloads)
                .then(|payload| publish(Bytes::copy_from_slice(payload.as_ref())));
            let confirmed = sent.map_ok(IntoFuture::into_future).try_buffered(WINDOW);
            confirmed.try_for_each(async |_| Ok(())).await.unwrap();
        });
    }

    /// How many messages the stream holds.
    pub fn count(&self, stream: &str) -> usize {
        self.info(stream).state.messages as usize
    }

    /// Which server leads the stream.
    pub fn leader(&self, stream: &str) -> usize {
        let name = self.retry("find a leader", async |js| {
            let found = js.get_stream(stream).await.map_err(|error| error.to_string())?;
            let leader = found.cached_info().cluster.as_ref().and_then(|it| it.leader.clone());
            leader.ok_or_else(|| String::from("there is none"))
        });
        name[1..].parse().unwrap()
    }

    /// All that the stream holds, in order.
    pub fn read(&self, stream: &str) -> Vec<Got> {
        let state = self.info(stream).state;
        self.with(async |js| {
            let stream = js.get_stream_no_info(stream).await.unwrap();
            let places = state.first_sequence.max(1)..=state.last_sequence;
            let asked = futures_util::stream::iter(places).map(|at| stream.get_raw_message(at));
            let found = asked.buffered(WINDOW).filter_map(async |answer| match answer {
                Ok(message) => Some(Got {
                    subject: message.subject.to_string(),
                    headers: (message.headers.iter())
                        .map(|(name, values)| (name.to_string(), values[0].to_string()))
                        .collect(),
                    payload: message.payload.into(),
                }),
                Err(error) if matches!(error.kind(), RawMessageErrorKind::NoMessageFound) => None,
                Err(error) => panic!("could not read a stream: {error}"),
            });
            found.collect().await
        })
    }

    /// Runs `work` on a connection of its own, to a server that runs.
    pub fn with<T>(&self, work: impl AsyncFnOnce(Context) -> T) -> T {
        let running = self.servers.iter().filter(|server| server.process.is_some());
        let urls: Vec<_> = running.map(Server::url).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let options = (self.login)().connection_timeout(Duration::from_secs(30));
            let client = options.connect(urls).await.expect("a connection to nats-server");
            let mut context = jetstream::new(client.clone());
            context.set_timeout(Duration::from_secs(30));
            let result = work(context).await;
            let _ = tokio::time::timeout(Duration::from_secs(5), client.flush()).await;
            result
        })
    }

    /// As `with`, until it works: a cluster refuses or ignores requests during an election.
    pub fn retry<T, E: Debug>(&self, what: &str, work: impl AsyncFn(Context) -> Result<T, E>) -> T {
        let mut last = None;
        eventually(|| {
            let attempt = self.with(async |mut js| {
                js.set_timeout(Duration::from_secs(2));
                let result = work(js).await;
                if result.is_err() {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                result
            });
            last.insert(attempt).is_ok()
        });
        last.unwrap().unwrap_or_else(|error| panic!("could not {what}: {error:?}"))
    }

    fn info(&self, stream: &str) -> stream::Info {
        self.retry(&format!("look at the stream {stream}"), async |js| {
            js.get_stream(stream).await.map(|found| found.cached_info().clone())
        })
    }

    fn of(count: usize, extra: &str, files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let extra = extra.replace("{folder}", folder.path().to_str().unwrap());
        let mut nats =
            Self { servers: vec![], extra, login: Box::new(ConnectOptions::new), folder };
        // Another process may take a port between its choice and the server's start.
        let started = (0..10).any(|_| {
            let server = |_| Server { port: free_port(), route_port: free_port(), process: None };
            nats.servers = (0..count).map(server).collect();
            (0..count).all(|n| nats.launch(n))
        });
        let logs: String = (0..count).map(|n| nats.log(n)).collect();
        assert!(started, "nats-server did not start:\n{logs}");
        nats
    }

    fn file(&self, n: usize, extension: &str) -> PathBuf {
        self.folder.path().join(format!("n{n}.{extension}"))
    }

    fn stop_one(&mut self, n: usize) {
        if self.servers[n].process.is_some() {
            self.signal(n, Signal::INT);
            let process = self.servers[n].process.as_mut().unwrap();
            let stopped = eventually(|| process.try_wait().unwrap().is_some());
            assert!(stopped, "nats-server did not stop:\n{}", self.log(n));
            self.servers[n].process = None;
        }
    }

    fn config(&self, n: usize) -> String {
        let Server { port, route_port, .. } = self.servers[n];
        let store = self.file(n, "store");
        let mut text = format!(
            "server_name: n{n}\nlisten: \"127.0.0.1:{port}\"\njetstream {{ store_dir: {store:?} }}\n"
        );
        if self.servers.len() > 1 {
            let route = |server: &Server| format!("nats://127.0.0.1:{}", server.route_port);
            let routes: Vec<_> = self.servers.iter().map(route).collect();
            text += &format!(
                "cluster {{ name: fleet, listen: \"127.0.0.1:{route_port}\", routes: {routes:?} }}\n"
            );
        }
        text + &self.extra + "\n"
    }

    /// Answers whether it came up.
    fn launch(&mut self, n: usize) -> bool {
        fs::write(self.file(n, "conf"), self.config(n)).unwrap();
        let log = File::create(self.file(n, "log")).unwrap();
        let sbin = Path::new("/usr/sbin/nats-server");
        let mut command = Command::new(if sbin.exists() { sbin } else { Path::new("nats-server") });
        command.arg("-c").arg(self.file(n, "conf")).stdout(Stdio::null()).stderr(log);
        let mut process = command.spawn().expect("install Debian's `nats-server`");
        let last = if self.servers.len() > 1 { "Listening for route" } else { "Server is ready" };
        let ready = || [last, "Server is ready"].iter().all(|line| self.log(n).contains(line));
        if eventually(|| ready() || process.try_wait().unwrap().is_some()) && ready() {
            self.servers[n].process = Some(process);
        } else {
            end(&mut process);
        }
        self.servers[n].process.is_some()
    }
}

impl Server {
    fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.iter_mut().for_each(end);
    }
}
