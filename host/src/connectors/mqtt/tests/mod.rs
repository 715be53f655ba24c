//! Against a real Mosquitto, in both versions. A scripted broker injects what it cannot.

mod faults;
mod filters;
mod input;
#[allow(dead_code, reason = "the behaviour tests use the rest")]
#[path = "../../../../../tests/support/mosquitto.rs"]
mod mosquitto;
mod publisher;

use std::sync::{Arc, LazyLock, mpsc};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

use super::link::Role;
use super::*;
use crate::message::Message;
use crate::pipeline::{Delivery, Form, Inbox, Item, Outcome, Reason, Reply, Sent, Sink, Verdict};
use mosquitto::Mosquitto;

const PATIENCE: Duration = Duration::from_secs(60);
const MAX_BYTES: usize = 1 << 20;
const V3: &str = "version = '3.1.1'";
const V5: &str = "version = 5";

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

/// Runs a test once for each version's line of settings, side by side.
fn both(test: impl Fn(&str) + Sync) {
    std::thread::scope(|scope| {
        for version in [V3, V5] {
            let (thread, test) = (std::thread::Builder::new().name(version.into()), &test);
            thread.spawn_scoped(scope, move || test(version)).unwrap();
        }
    });
}

fn link(url: &str, settings: &str) -> Link {
    Link {
        runtime: RUNTIME.handle().clone(),
        broker_name: "site".into(),
        settings: toml::from_str(&format!("url = '{url}'\n{settings}")).unwrap(),
        node: "edge".into(),
        node_id: "00ff".into(),
        pipeline: "readings".into(),
    }
}

fn filters(texts: &[&str]) -> Vec<Filter> {
    texts.iter().map(|text| text.to_string().try_into().unwrap()).collect()
}

fn subscriptions(texts: &[&str]) -> Vec<Subscription> {
    filters(texts).into_iter().map(|filter| Subscription { filter, skip_retained: false }).collect()
}

fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
        std::thread::sleep(Duration::from_millis(3));
    }
}

fn settle(item: &Item, taken: bool) {
    let outcome = Outcome {
        trip: 0,
        passed_on: false,
        pipeline: "readings".into(),
        stage: "".into(),
        verdict: Verdict::Continue,
        message: item.message.clone(),
        warnings: Vec::new(),
        kept: false,
    };
    if let Some(ack) = &item.ticket.ack {
        ack.settled(item.ticket.tag, &outcome, taken);
    }
}

fn text(item: &Item) -> String {
    String::from_utf8(item.message.payload().into()).unwrap()
}

/// An input, with the test in the runner's place.
struct Intake {
    input: Input,
    inbox: Arc<Inbox>,
    run: crate::pipeline::Levels<Item>,
}

impl Intake {
    fn start(link: Link, wanted: Vec<Subscription>, stale: &[&str]) -> Self {
        let inbox = Arc::<Inbox>::default();
        let input = Input::open(link, wanted, filters(stale), inbox.clone(), MAX_BYTES);
        Self { input, inbox, run: Default::default() }
    }

    fn open(broker: &Mosquitto, settings: &str, wanted: &[&str]) -> Self {
        let intake = Self::start(link(&broker.url(), settings), subscriptions(wanted), &[]);
        intake.ready().unwrap();
        intake
    }

    fn ready(&self) -> Result<(), String> {
        RUNTIME
            .block_on(async { tokio::time::timeout(PATIENCE, self.input.ready()).await.unwrap() })
    }

    /// The next message, not yet settled.
    fn hold(&mut self) -> Item {
        if self.run.is_empty() {
            self.inbox.take(&mut self.run, Some(Instant::now() + PATIENCE)).unwrap();
        }
        self.run.pop().expect("no message arrived")
    }

    fn take(&mut self) -> Item {
        let item = self.hold();
        settle(&item, true);
        item
    }

    fn texts(&mut self, count: usize) -> Vec<String> {
        (0..count).map(|_| text(&self.take())).collect()
    }

    /// Every message that comes before one that is published now.
    fn rest(&mut self, broker: &Mosquitto, topic: &str) -> Vec<String> {
        broker.publish(topic, "end");
        std::iter::repeat_with(|| text(&self.take())).take_while(|text| text != "end").collect()
    }

    fn wait_until_unreachable(&self) {
        until(|| matches!(self.input.state(), State::Unreachable(_)));
    }

    fn close(self) {
        RUNTIME.block_on(self.input.close());
    }
}

fn publisher(url: &str, settings: &str, topic: &str) -> Publisher {
    publisher_with(qos(1), url, settings, topic)
}

fn qos(qos: u8) -> Manner {
    Manner { qos, retain: false }
}

fn publisher_with(manner: Manner, url: &str, settings: &str, topic: &str) -> Publisher {
    let topic = topic.to_owned().try_into().unwrap();
    Publisher::new(
        link(url, settings),
        "out",
        topic,
        manner,
        Message::shared_payload,
        filters(&["own/+"]),
    )
}

fn send<P: Into<Vec<u8>>>(
    sink: &mut Publisher,
    payloads: impl IntoIterator<Item = P>,
) -> Vec<Sent> {
    let delivery = |payload| Delivery {
        cancel: None,
        can_wait: true,
        message: Message::new("k", payload),
        refusable: false,
        prepaid: false,
    };
    let (sender, answers) = mpsc::channel();
    let reply = Reply::new(move |sent: crate::pipeline::Answers| drop(sender.send(sent.each)));
    sink.send(payloads.into_iter().map(delivery).collect(), reply);
    answers.recv_timeout(PATIENCE).unwrap()
}

#[track_caller]
fn assert_failed(sent: &Sent, reason: Reason, detail: &str) {
    let as_expected = matches!(sent, Sent::Failed(failure)
        if failure.reason() == reason && failure.detail().contains(detail));
    assert!(as_expected, "{sent:?} is not {reason} with {detail:?}");
}

#[test]
fn client_ids_are_stable_and_distinct() {
    let base = link("mqtt://127.0.0.1", "");
    // Sessions at users' brokers are found by this id.
    assert_eq!(base.client_id(&Role::Input), "edge-readings-in-713716b382246265");
    let prefixed = link("mqtt://127.0.0.1", "client-id = 'plant/7'");
    assert!(prefixed.client_id(&Role::Input).starts_with("plant/7-readings-in-"));
    let links = [
        Link { node_id: "00fe".into(), ..base.clone() },
        Link { broker_name: "cloud".into(), ..base.clone() },
        Link { node: "a-b".into(), pipeline: "c".into(), ..base.clone() },
        Link { node: "a".into(), pipeline: "b-c".into(), ..base.clone() },
        base,
    ];
    let roles = [Role::Input, Role::Output("".into()), Role::Output("b".into())];
    let ids = links.iter().flat_map(|link| roles.iter().map(|role| link.client_id(role)));
    assert_eq!(ids.collect::<std::collections::HashSet<_>>().len(), 15);
}
