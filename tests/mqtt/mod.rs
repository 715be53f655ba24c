//! The binary against a real Mosquitto.

mod delivery;
mod earthquakes;
mod inputs;
mod outputs;
mod sessions;
mod tls;
mod topics;

use crate::support::mosquitto::Mosquitto;
use crate::support::{Process, Project};

/// Makes two tests of each function, which takes the protocol version.
macro_rules! in_both_versions {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn v3() {
                super::$test("3.1.1");
            }

            #[test]
            fn v5() {
                super::$test("5");
            }
        }
    )+};
}
pub(crate) use in_both_versions;

/// Has a broker log every packet.
pub const LOG_PACKETS: &str = "log_type debug";
/// In such a log, once for each message that the node has acknowledged.
pub const ACKNOWLEDGED: &str = "Received PUBACK from node-";

/// Prints what comes to `in`.
pub const PRINT: &str = r#"
    [pipelines.p]
    from = [{ mqtt = "in" }]
    to = ["stdout"]
"#;

/// `rest` goes on in the table `[node]`, until it opens another.
pub fn config(broker: &Mosquitto, version: &str, rest: &str) -> String {
    format!("{}[node]\nname = 'node'\n{rest}\n", broker_table("site", broker, version))
}

pub fn broker_table(name: &str, broker: &Mosquitto, version: &str) -> String {
    format!("[brokers.{name}]\nurl = '{}'\nversion = '{version}'\n", broker.url())
}

/// A stage of the pipeline `p` that runs `script` on each message.
pub fn probe(script: &str) -> String {
    format!(
        "[[pipelines.p.stages]]\nname = 'probe'\nwasm = 'probe.wasm'\ndeadline = '10m'\n\
         config = {{ process = {script} }}\n"
    )
}

pub fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

pub fn lines(texts: &[String]) -> String {
    texts.iter().map(|text| format!("{text}\n")).collect()
}

/// Publishes a last message, stops the node once it has printed that, and gives the lines
/// before it. Order holds, so whatever else was to come is among them.
#[track_caller]
pub fn printed_in_all(node: Process, broker: &Mosquitto, topic: &str) -> Vec<String> {
    broker.publish(topic, "the end");
    node.wait_for("the last message is out", || node.stdout().ends_with("the end\n"));
    let mut printed = node.stop().expect(0).lines();
    assert_eq!(printed.pop().unwrap(), "the end");
    printed
}

#[track_caller]
fn wait_for_outcomes(project: &Project, node: &Process, count: usize) {
    node.wait_for(&format!("there are {count} outcomes"), || {
        project.read("outcomes.jsonl").matches('\n').count() >= count
    });
}
