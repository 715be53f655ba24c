//! The programs that stagehost is measured against. `scripts/bench` installs them in
//! `target/peers`, and only a full run uses them.

mod extism;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub use extism::Extism;
use serde_json::json;

use crate::process::Watched;

fn installed(path: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/peers").join(path);
    assert!(path.exists(), "{} is missing; run scripts/bench", path.display());
    path
}

fn python(program: &str) -> Command {
    let mut command = Command::new(installed("python/bin/python"));
    command.args(["-c", program]);
    command
}

/// From the topic `in` to `out` with no filter, and acknowledging after the publish.
pub fn mq_bridge(port: u16) -> Watched {
    let end = |topic| {
        let url = format!("mqtt://127.0.0.1:{port}");
        json!({ "mqtt": { "url": url, "topic": topic, "qos": 1, "delayed_ack": true, "max_inflight": 1000 } })
    };
    let route = json!({ "input": end("in"), "output": end("out") });
    let mut command = python(
        "import json, sys, mq_bridge; mq_bridge.Route.from_config(json.loads(sys.argv[1])).run()",
    );
    Watched::spawn(command.arg(route.to_string()).stdout(Stdio::null()).stderr(Stdio::null()))
}

/// From `in` to `out` through a function node, with no editor and no listener.
pub fn node_red(port: u16, folder: &Path) -> Watched {
    let filter = "return JSON.parse(msg.payload).temperature >= 0 ? msg : null;";
    let flows = json!([
        { "id": "tab", "type": "tab" },
        { "id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": port, "protocolVersion": 4,
          "cleansession": true, "keepalive": 60, "autoConnect": true },
        { "id": "in", "z": "tab", "x": 0, "y": 0, "type": "mqtt in", "broker": "broker", "topic": "in", "qos": "1",
          "datatype": "utf8", "wires": [["filter"]] },
        { "id": "filter", "z": "tab", "x": 0, "y": 0, "type": "function", "func": filter, "outputs": 1, "wires": [["out"]] },
        { "id": "out", "z": "tab", "x": 0, "y": 0, "type": "mqtt out", "broker": "broker", "topic": "out", "qos": "1", "wires": [] },
    ]);
    fs::write(folder.join("flows.json"), flows.to_string()).unwrap();
    let settings = json!({
        "flowFile": "flows.json", "uiHost": "127.0.0.1", "httpAdminRoot": false, "httpNodeRoot": false,
        "credentialSecret": false, "telemetry": { "enabled": false },
    });
    fs::write(folder.join("settings.js"), format!("module.exports = {settings};")).unwrap();
    let mut command = Command::new("node");
    command.arg(installed("js/node_modules/node-red/red.js")).arg("--userDir").arg(folder);
    Watched::spawn(command.stdout(Stdio::null()))
}
