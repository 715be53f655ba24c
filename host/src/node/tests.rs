//! Runs of any length give the results of one message at a time. It is tested from inside,
//! because only here can the length of a run be chosen.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::message::{Clock, SecretKey, Signer};
use crate::pipeline::{Acknowledge, Item, Ticket};
use crate::{Context, Failure, Stage, Verdict};

#[derive(Clone, Debug)]
struct Input {
    /// Inputs with the same number and script are one envelope.
    number: u64,
    /// What the stages do with it; see `Scripted`.
    script: String,
    key: u8,
    forged: bool,
    refusable: bool,
}

fn inputs() -> impl Strategy<Value = Vec<Input>> {
    let input = (
        0..12u64,
        "[ssccxeefDFR!]{0,4}",
        0..20u8,
        prop::bool::weighted(0.1),
        prop::bool::weighted(0.3),
    );
    let input = input.prop_map(|(number, script, key, forged, refusable)| Input {
        number,
        script,
        key,
        forged,
        refusable,
    });
    // Sent twice, so that there are true duplicates, near and far.
    prop::collection::vec(input, 1..30)
        .prop_flat_map(|once| Just([once.clone(), once].concat()).prop_shuffle())
}

/// Obeys each letter of the payload. Both stages of it have one state.
struct Scripted {
    emits: bool,
    state_at_end: Arc<Mutex<Vec<String>>>,
}

impl Stage for Scripted {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let script = cx.payload().to_vec();
        for (at, letter) in script.iter().enumerate() {
            match letter {
                b's' => cx.state_set(&format!("k{}", script.len()), script.clone(), None),
                b'x' => {
                    if let Some(first) = cx.state_keys("k", None, 1).pop() {
                        cx.state_delete(&first);
                    }
                }
                b'c' => {
                    let count = cx.state_get("count").map_or(0, |count| count[0].wrapping_add(1));
                    cx.state_set("count", [count], None);
                    cx.set_header("count", Some(&count.to_string()));
                }
                b'e' if self.emits => cx.emit(&script[at + 1..]),
                b'f' => cx.flush().unwrap(),
                b'D' if !self.emits => return Verdict::drop("told_to"),
                b'F' if self.emits == (at % 2 == 0) => return Verdict::fail("told to"),
                _ => {}
            }
        }
        if script.contains(&b'R') {
            cx.set_version(2);
        }
        Verdict::Continue
    }

    fn tick(&mut self, cx: &mut Context<'_>, _: bool) -> Result<(), Failure> {
        for key in cx.state_keys("", None, 100) {
            self.state_at_end.lock().push(format!("{key}={:?}", cx.state_get(&key)));
        }
        Ok(())
    }
}

impl Acknowledge for mpsc::Sender<String> {
    fn settled(&self, tag: u64, outcome: &Outcome, taken: bool) {
        self.send(format!("{tag} {taken} {}", describe(outcome))).unwrap();
    }
}

fn describe(outcome: &Outcome) -> String {
    let (message, reason) = (outcome.message(), outcome.verdict().reason());
    let payload = String::from_utf8_lossy(message.payload());
    format!(
        "{:?} {reason:?} {} {payload} {:?}",
        outcome.stage(),
        outcome.kept(),
        message.header("count")
    )
}

#[derive(Debug, Default, PartialEq)]
struct Results {
    acknowledged: Vec<String>,
    outcomes: Vec<String>,
    subscribed: Vec<String>,
    file: String,
    state: Vec<String>,
}

fn run(inputs: &[Input], length: usize, on_error: &str, epoch: u64) -> Results {
    let folder = tempfile::tempdir().unwrap();
    let key = Arc::new(SecretKey::from_seed([1; 32]));
    let config = format!(
        r#"
        node.name = "core"
        peers.edge.key = "{}"
        [pipelines.p]
        base = "receive"
        on-error = "{on_error}"
        dedupe = {{ by = "content-key" }}
        rate-limit = {{ max = 6, window = "1h", key = "{{kind}}" }}
        store = {{ once-per-content-key = true }}
        to = [{{ file = "out" }}]
        "#,
        key.public()
    );
    let mut builder = Node::builder(Config::parse(&config, &folder).unwrap());
    let [state, outcomes, subscribed] = [(); 3].map(|()| Arc::<Mutex<Vec<String>>>::default());
    for (anchor, emits) in [("dedupe", true), ("filter", false)] {
        let stage = Scripted { emits, state_at_end: state.clone() };
        builder
            .pipeline("p")
            .unwrap()
            .insert_after(anchor, &format!("after-{anchor}"), stage)
            .unwrap();
    }
    builder.config.plan.pipelines[0]
        .stages
        .iter_mut()
        .for_each(|(_, entry)| entry.state = Some("one".into()));
    let (seen, got) = (outcomes.clone(), subscribed.clone());
    builder.on_outcome(move |outcome| seen.lock().push(describe(outcome)));
    // With no handler for version 2, this destination refuses some.
    builder.subscribe(Subscription::new("*").version(1, move |message| {
        got.lock().push(format!("{:?} {:?}", message.payload(), message.header("count")));
    }));
    let node = builder.start().unwrap();

    let (ack, answers) = mpsc::channel();
    let ack: Arc<dyn Acknowledge> = Arc::new(ack);
    let inbox = node.shared.doors.read()["p"].running.inbox.clone();
    let mut results = Results::default();
    for (tags, run) in (0..).step_by(length).zip(inputs.chunks(length)) {
        let items = (tags..).zip(run).map(|(tag, input)| {
            let message =
                Message::new(["a", "b", "c"][input.key as usize % 3], input.script.as_str());
            let mut message = message.with_content_key(&input.key.to_string());
            message.stamp(&"edge".into(), epoch + input.number);
            Signer::new(key.clone(), 1).sign(&mut message);
            let envelope = String::from_utf8(message.to_envelope()).unwrap();
            let envelope =
                if input.forged { envelope.replace("key\":\"", "key\":\"9") } else { envelope };
            Item::raw(
                envelope.into(),
                Ticket {
                    ack: Some(ack.clone()),
                    tag,
                    refusable: input.refusable,
                    ..Ticket::default()
                },
            )
        });
        inbox.push(items.collect::<Vec<_>>()).unwrap();
        results.acknowledged.extend(answers.iter().take(run.len()));
    }
    node.finish().wait().unwrap();
    let [state, outcomes, subscribed] =
        [state, outcomes, subscribed].map(|list| list.lock().clone());
    let file = std::fs::read_to_string(folder.path().join("out")).unwrap_or_default();
    Results { state, outcomes, subscribed, file, ..results }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(2026),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..ProptestConfig::default()
    })]

    #[test]
    fn runs_of_any_length_equal_one_message_at_a_time(
        inputs in inputs(),
        length in 2..60usize,
        on_error in "drop|dead-letter",
    ) {
        let epoch = Clock::default().now();
        let alone = run(&inputs, 1, &on_error, epoch);
        prop_assert_eq!(alone.acknowledged.len(), inputs.len());
        prop_assert_eq!(run(&inputs, length, &on_error, epoch), alone);
    }
}
