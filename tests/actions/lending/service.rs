//! `examples/lending` under the real binary, with a mock for its bank.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::sync::{Arc, LazyLock, mpsc};

use parking_lot::Mutex;
use serde_json::{Value, json};
use toml::Table;

use crate::support::sender::{Answer, Sender, address, get, head};
use crate::support::web::{Web, whole};
use crate::support::{Process, Project, Signal, guest, json_lines, repo};

const CLIENTS: [&str; 6] = ["officer", "trainee", "visitor", "assistant", "globex", "initech"];

pub struct Service {
    pub node: Process,
    pub at: SocketAddr,
    pub project: Project,
    pub bank: Web,
}

/// One that does not run.
pub struct Dormant {
    pub project: Project,
    pub bank: Web,
}

/// The bank leaves a request unanswered until this is dropped.
pub struct Held {
    waiting: Arc<Mutex<Option<mpsc::Receiver<()>>>>,
    _release: mpsc::Sender<()>,
}

impl Dormant {
    /// As it is shipped, but on any free port.
    pub fn new() -> Self {
        let project = copy_of_example();
        warm_cache(&project);
        let dormant = Self { project, bank: Web::start() };
        dormant.with("node.watch = false\nhttp = { listen = '127.0.0.1:0', timeout = '1h' }")
    }

    /// Lays these keys over its config. Lists are added to.
    pub fn with(self, keys: &str) -> Self {
        let mut config: Table = self.project.read("stagehost.toml").parse().unwrap();
        merge(&mut config, keys.parse().unwrap());
        self.project.write("stagehost.toml", config.to_string());
        self
    }

    pub fn start(self) -> Service {
        let Self { project, bank } = self;
        let mut command = project.command(&["run"]);
        command.envs(CLIENTS.map(|name| (name.to_uppercase(), format!("{name}-token"))));
        command.env("BANK", &bank.origin);
        let node = Process::spawn(command);
        node.wait_for_log(" ready");
        node.wait_for("it says where it listens", || project.status()["ready"] == true);
        Service { at: address(&project), node, project, bank }
    }
}

impl Service {
    pub fn start() -> Self {
        Dormant::new().start()
    }

    pub fn kill(self) -> Dormant {
        self.node.signal(Signal::KILL);
        let ended = self.node.wait();
        assert_eq!(ended.status, None, "{}", ended.log);
        Dormant { project: self.project, bank: self.bank }
    }

    #[track_caller]
    pub fn ask(&self, client: &str, action: &str, parameters: &Value) -> Answer {
        self.ask_with(client, action, parameters, &[])
    }

    #[track_caller]
    pub fn ask_with(&self, client: &str, action: &str, body: &Value, headers: &[&str]) -> Answer {
        self.send(request(client, action, body, headers)).answer().expect("an answer")
    }

    /// As the officer. It must complete.
    #[track_caller]
    pub fn done(&self, action: &str, parameters: &Value) -> Value {
        let answer = self.ask("officer", action, parameters);
        assert_eq!(gist(&answer), "200 completed", "{}", answer.body);
        answer.json()
    }

    #[track_caller]
    pub fn get(&self, client: &str, path: &str) -> Answer {
        get(self.at, path, &[&bearer(client)])
    }

    /// Leaves the answer to be read.
    pub fn send(&self, request: String) -> Sender {
        let mut sender = Sender::connect(self.at);
        assert!(sender.send(request));
        sender
    }

    /// Sends all before it reads any answer.
    pub fn at_once(&self, requests: impl IntoIterator<Item = String>) -> Vec<Answer> {
        let mut connected: Vec<_> =
            requests.into_iter().map(|it| (Sender::connect(self.at), it)).collect();
        connected.iter_mut().for_each(|(sender, request)| assert!(sender.send(request)));
        connected.into_iter().map(|(mut sender, _)| sender.answer().unwrap()).collect()
    }

    /// What `stagehost invocations` lists.
    #[track_caller]
    pub fn records(&self, args: &[&str]) -> Vec<Value> {
        json_lines(&self.project.call(&[&["invocations"], args].concat()).expect(0).stdout())
    }

    /// The bodies that the bank has had at this path.
    pub fn calls(&self, path: &str) -> Vec<Value> {
        let calls = self.bank.received().into_iter().filter(|it| it.target() == path);
        // A kill may cut one short, and a bank would not act on that.
        calls.filter_map(|it| serde_json::from_slice(&it.body).ok()).collect()
    }

    /// Holds the next request to this path. All others get a 200.
    pub fn hold(&self, path: &str) -> Held {
        let (release, released) = mpsc::channel();
        let held = Held { waiting: Arc::new(Some(released).into()), _release: release };
        let (path, waiting) = (path.to_owned(), held.waiting.clone());
        self.bank.answer(move |request| {
            let released = waiting.lock().take_if(|_| request.target() == path);
            released.inspect(|released| assert!(released.recv().is_err()));
            whole("200 OK", "{}")
        });
        held
    }

    #[track_caller]
    pub fn wait_at(&self, held: &Held) {
        self.node.wait_for("the request is held", || held.waiting.lock().is_none());
    }
}

pub fn bearer(client: &str) -> String {
    format!("authorization: Bearer {client}-token")
}

pub fn request(client: &str, action: &str, parameters: &Value, headers: &[&str]) -> String {
    let (token, body) = (bearer(client), parameters.to_string());
    head(&format!("/invoke/lending.{action}"), &[&[&*token], headers].concat(), body.len()) + &body
}

/// As in `200 completed` and `403 failed permit missing_role`.
#[track_caller]
pub fn gist(answer: &Answer) -> String {
    let json = answer.json();
    let words = ["status", "stage", "reason"].into_iter().filter_map(|key| json[key].as_str());
    words.fold(answer.status.to_string(), |gist, word| format!("{gist} {word}"))
}

/// The text under `key` in each item of a list.
#[track_caller]
pub fn each<'v>(list: &'v Value, key: &str) -> Vec<&'v str> {
    list.as_array().unwrap().iter().map(|item| item[key].as_str().unwrap()).collect()
}

pub fn loan(id: &str) -> Value {
    json!({ "loan_id": id })
}

pub fn offer(id: &str, borrower: &str, amount: i64) -> Value {
    json!({ "loan_id": id, "borrower": borrower, "amount": amount, "months": 12 })
}

/// For `originate`. Its last step fails if `value` is under 25,000.
pub fn secured(id: &str, borrower: &str, value: u64) -> Value {
    let mut terms = offer(id, borrower, 25_000);
    (terms["asset"], terms["value"]) = (format!("for-{id}").into(), value.into());
    terms
}

pub fn copy_of_example() -> Project {
    let (project, example) = (Project::empty(), repo("examples/lending"));
    for folder in ["", "schemas", "policies"] {
        let files = fs::read_dir(example.join(folder)).unwrap().map(|it| it.unwrap().path());
        for file in files.filter(|it| it.is_file()) {
            let name = file.strip_prefix(&example).unwrap().to_str().unwrap();
            project.write(name, fs::read(&file).unwrap());
        }
    }
    project.write("stage.wasm", fs::read(guest("lending")).unwrap());
    project.write("probe.wasm", fs::read(guest("probe")).unwrap());
    project
}

/// To compile the two stages would be most of the time of most tests.
pub fn warm_cache(project: &Project) {
    static COMPILED: LazyLock<Vec<(OsString, Vec<u8>)>> = LazyLock::new(|| {
        let first = copy_of_example();
        let stages = "[{ name = 'a', wasm = 'stage.wasm' }, { name = 'b', wasm = 'probe.wasm' }]";
        let config =
            format!("node.name = 'n'\npipelines.p = {{ from = 'stdin', stages = {stages} }}");
        first.write("stagehost.toml", config);
        first.run("").expect(0);
        let entries = fs::read_dir(first.path("data/cache")).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
    });
    let cache = project.path("data/cache");
    DirBuilder::new().recursive(true).mode(0o700).create(&cache).unwrap();
    COMPILED.iter().for_each(|(name, code)| fs::write(cache.join(name), code).unwrap());
}

fn merge(config: &mut Table, keys: Table) {
    use toml::Value::{Array, Table};
    for (key, value) in keys {
        match (config.get_mut(&key), value) {
            (Some(Table(table)), Table(more)) => merge(table, more),
            (Some(Array(list)), Array(more)) => list.extend(more),
            (_, value) => drop(config.insert(key, value)),
        }
    }
}
