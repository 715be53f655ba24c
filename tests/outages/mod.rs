//! Nothing is lost while nodes are killed, brokers are away, or there is no room.

mod destinations;
mod kills;
mod room;

use crate::mqtt::{ACKNOWLEDGED, LOG_PACKETS, broker_table, config, lines, numbers, probe};
use crate::support::mosquitto::{Mosquitto, Subscriber};
use crate::support::{Process, Project};

/// `rows` is a table, and perhaps a condition.
fn count(project: &Project, rows: &str) -> usize {
    project.query(&format!("SELECT count(*) FROM {rows}")) as usize
}

/// A broker that is down, and a subscriber to `out` that misses nothing once it is back.
fn stopped_broker() -> (Mosquitto, Subscriber) {
    let mut broker = Mosquitto::persistent();
    let out = broker.subscribe_with(&["-c"], "out");
    broker.stop();
    (broker, out)
}
