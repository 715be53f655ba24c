//! Three nodes on a cluster of three servers.

use crate::support::nats::Nats;

#[test]
fn a_stream_outlives_the_server_that_led_it() {
    let mut nats = Nats::cluster();
    nats.add_stream("IN", &["in.>"]);
    nats.publish_all("in.a", ["1", "2"]);
    nats.kill(nats.leader("IN"));
    let texts: Vec<_> = nats.read("IN").iter().map(|got| got.text().to_owned()).collect();
    assert_eq!(texts, ["1", "2"]);
}
