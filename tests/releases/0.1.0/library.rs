// Uses every public item of the library. Types are written out, so that a change to one shows.

use std::borrow::Cow;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::sync::mpsc;
use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};
use stagehost::{
    Action, Base, Config, ConfigBuilder, ConfigError, Context, Counts, Emitter, Error, Event,
    Events, Execution, Failure, Harness, Id, Invocation, KeyError, Message, Node, NodeBuilder,
    Outcome, Pending, Phase, Pipeline, Problem, PublicKey, Reason, Reloaded, Replicated, Stage,
    Status, Subscription, Summary, Trial, Verdict,
};

type Tried = Result<(), Box<dyn std::error::Error>>;

const LONG: Duration = Duration::from_secs(120);

macro_rules! implements {
    ($($($type:ty),+: [$($bound:tt)+];)+) => {$(
        const _: fn() = || {
            fn holds<T: $($bound)+>() {}
            $(holds::<$type>();)+
        };
    )+};
}

implements! {
    Action, Base, Config, ConfigBuilder, ConfigError, Counts, Error, Event, Failure, Id, Invocation,
    Message, Outcome, Phase, Problem, PublicKey, Reason, Reloaded, Replicated<()>, Status, Summary,
    Verdict: [Clone + Debug + Send + Sync + 'static];
    Emitter: [Clone + Send + Sync];
    Node, Events: [Send + Sync];
    NodeBuilder, Subscription: [Send];
    Trial: [Debug + Send];
    Base, Counts, Id, Phase, PublicKey, Reason, Status: [Copy];
    Base, Counts, Failure, Reloaded, Status, Verdict: [Eq];
    Id, Phase, PublicKey, Reason: [Eq + Hash];
    Id: [Ord];
    Base, Counts, Reloaded: [Default];
    Base, Counts, Id, Problem, PublicKey, Reason, Reloaded: [Display];
    ConfigError, Error, Failure, KeyError: [std::error::Error + Send + Sync];
    Base, Counts, Invocation, Outcome, Problem, Reloaded, Status: [Serialize];
    Base, Status: [DeserializeOwned];
    Counts: [std::iter::Sum];
    Events: [Iterator<Item = Event>];
    Execution: [Stream<Item = Result<Outcome, Error>> + Send + Unpin];
    Pending<u8>: [Future<Output = u8> + Send + Unpin];
}

fn pass(_: &mut Context<'_>) -> Verdict {
    Verdict::Continue
}

#[derive(Clone)]
struct Keeper;

impl Stage for Keeper {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let payload: &[u8] = cx.payload();
        cx.state_set("kept", payload.to_vec(), Some(LONG));
        cx.state_set("spare", "x", None);
        cx.state_delete("spare");
        cx.set_payload("edited");
        cx.set_kind("other");
        cx.set_version(3);
        cx.set_to_id(None);
        cx.set_content_key(Some("key"));
        cx.set_in_reply_to(None);
        cx.set_header("unit", None);
        let (now, chill): (u64, Option<u8>) = (cx.now(), cx.personality("chill"));
        cx.set_meta("read", Some(&format!("{} {chill:?}", now > 0)));
        cx.warn("odd");
        cx.emit("first");
        cx.emit_with("second", Some("child"), [("n", "2")]);
        let flushed: Result<(), Failure> = cx.flush();
        flushed.into()
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        let keys: Vec<String> = cx.state_keys("", None, 10_usize);
        let kept: Option<Vec<u8>> = cx.state_get("kept");
        match (closing, kept) {
            (false, Some(kept)) => Ok(cx.emit([kept, keys.concat().into()].concat())),
            _ => Err(Failure::stage_error("nothing is kept")),
        }
    }

    fn interval(&self) -> Option<Duration> {
        Some(LONG)
    }

    fn replica(&self) -> Option<Box<dyn Stage>> {
        Some(Box::new(Self))
    }
}

/// Only `process` is required.
struct Least;

impl Stage for Least {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        cx.set_reply("pong", "answer");
        Verdict::Continue
    }
}

#[test]
fn a_message() {
    let id: Id = Message::new("ping", "").id();
    let message = Message::new("note", b"text".to_vec())
        .with_version(2_u32)
        .with_to_id("core")
        .with_content_key("key")
        .with_in_reply_to(id)
        .with_header("unit", "C")
        .with_meta("site", "north");
    let _: (&str, u64, Vec<u8>) = (message.from_id(), message.timestamp(), message.signed_bytes());
    assert_eq!((message.kind(), message.version(), message.payload()), ("note", 2_u32, &b"text"[..]));
    assert_eq!((message.to_id(), message.content_key()), (Some("core"), Some("key")));
    assert_eq!(message.in_reply_to(), Some(id.to_string().as_str()));
    assert_eq!((message.header("unit"), message.meta("site")), (Some("C"), Some("north")));
    assert!(message.headers().chain(message.metadata()).eq([("unit", "C"), ("site", "north")]));
    assert_eq!((message.verified(), message.signature()), (false, None::<[u8; 64]>));
    assert_eq!(message.reply("pong", "").in_reply_to(), Some(message.id().to_string().as_str()));
}

#[test]
fn a_stage_alone() {
    let mut stage: Harness = Harness::new(Keeper).with_personality("chill", 9_u8);
    let Trial { verdict, message, children, warnings, .. } = stage.process(Message::new("a", "b"));
    let (children, warnings): (Vec<Message>, Vec<String>) = (children, warnings);
    assert_eq!((verdict, message.meta("read")), (Verdict::Continue, Some("true Some(9)")));
    assert_eq!((children[1].kind(), &warnings[0][..]), ("child", "odd"));
    assert_eq!(stage.state("kept"), Some(b"b".to_vec()));
    assert_eq!(stage.tick(false).children[0].payload(), b"bkept");
    stage.advance(LONG * 2);
    let Verdict::Fail(failure) = stage.tick(false).verdict else { panic!("it has expired") };
    assert_eq!((failure.reason(), failure.detail()), (Reason::StageError, "nothing is kept"));
    assert_eq!(Verdict::from(failure), Verdict::fail("nothing is kept"));
    assert_eq!(Harness::new(Least).process(Message::new("ping", "")).message.kind(), "pong");
}

#[test]
fn the_fixed_words() {
    let dropped = Verdict::Drop(Cow::Borrowed("cold"));
    assert_eq!((dropped.as_str(), dropped.reason()), ("drop", Some("cold")));
    assert_eq!([Verdict::drop("cold"), Verdict::drop(String::from("cold"))], [dropped.clone(), dropped]);
    use Reason::*;
    let reasons = [
        StageError, Trap, OutOfFuel, OutOfMemory, Deadline, TooLarge, Sealed, TooOld, TooNew,
        BadTemplate, Unreachable, Rejected, LedgerFull,
    ];
    assert_eq!(
        reasons.map(Reason::as_str).join(" "),
        "stage_error trap out_of_fuel out_of_memory deadline too_large sealed too_old too_new \
         bad_template unreachable rejected ledger_full"
    );
    let phases = [Phase::Started, Phase::Completed, Phase::Dropped, Phase::Failed, Phase::Waiting];
    assert_eq!(phases.map(Phase::as_str).join(" "), "started completed dropped failed waiting");
    let statuses = [
        Status::Pending, Status::Completed, Status::ValidationFailed, Status::BlockedByPolicy,
        Status::Failed,
    ];
    assert_eq!(
        statuses.map(Status::as_str).join(" "),
        "pending completed validation_failed blocked_by_policy failed"
    );
}

#[test]
fn a_config() -> Tried {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("stagehost.toml");
    std::fs::write(&file, "node.name = 'edge'")?;
    let loaded: Result<Config, ConfigError> = Config::load(&file);
    let _: &[Problem] = loaded.as_ref().map_err(Clone::clone)?.warnings();
    let mut builder = Node::builder(loaded?);
    builder.watch(false);
    let node = builder.start()?;
    std::fs::write(&file, "node.name = 'edge'\n[pipelines.new]")?;
    let Reloaded { changed, added, removed, .. } = node.reload().wait()?;
    assert_eq!([changed, added, removed], [vec![], vec![String::from("new")], vec![]]);

    let error = Config::parse("node.name = 'edge'\nnode.colour = 1", &folder).unwrap_err();
    let problem: &Problem = &error.problems()[0];
    assert_eq!((problem.line(), problem.message().contains("colour")), (Some(2_usize), true));
    let error = ConfigError::from(problem.clone());
    assert!(matches!(Error::from(error), Error::Config(ConfigError { .. })));
    let _: KeyError = "no key".parse::<PublicKey>().unwrap_err();
    let _: fn(String) -> Error = Error::Failed;
    Ok(())
}

#[test]
fn a_node() -> Tried {
    let folder = tempfile::tempdir()?;
    let config: ConfigBuilder = Config::builder("edge")
        .data(&folder)
        .peer("core", "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w=".parse()?)
        .pipeline("out", Base::Emit)
        .pipeline("in", Base::Receive)
        .pipeline("spare", Base::Plain);
    let mut builder: NodeBuilder = Node::builder(config.build()?);
    let mut pipeline: Pipeline<'_> = builder.pipeline("out")?;
    pipeline.add("a", pass)?.insert_before("sign", "b", pass)?.insert_after("b", "c", pass)?;
    let judge = |cx: &mut Context| match cx.payload() {
        b"" => Verdict::drop("empty"),
        _ => Verdict::Continue,
    };
    pipeline.replace("c", "judge", judge)?.remove("a")?;
    assert_eq!(pipeline.stages()[2..5], ["b", "judge", "sign"]);
    let (tell, told) = mpsc::channel::<&str>();
    let (first, other) = (tell.clone(), tell.clone());
    let subscription: Subscription = Subscription::new("note")
        .version(1, move |_: &Message| first.send("first").unwrap())
        .any_version(move |_: &Message| other.send("other").unwrap());
    builder.subscribe(subscription).on_outcome(move |_: &Outcome| tell.send("outcome").unwrap());
    let (emitter, mut events): (Emitter, Events) = (builder.emitter(), builder.events());
    let node: Node = builder.start()?;
    let () = node.ready().wait()?;
    let _: PublicKey = node.public_key();

    let sent: Outcome = pollster::block_on(node.emit("out", Message::new("note", "hello")))?;
    assert_eq!((sent.pipeline(), sent.stage(), sent.kept()), ("out", None, false));
    assert_eq!((sent.verdict(), sent.warnings()), (&Verdict::Continue, &[] as &[String]));
    assert_eq!(serde_json::to_value(&sent)?["outcome"], "continue");
    let envelope: Vec<u8> = sent.message().to_envelope();
    assert!(node.receive("in", envelope).wait()?.message().verified());
    emitter.emit("spare", Message::new("note", "").with_version(2)).wait()?;

    let event: Event = events.next().unwrap();
    assert_eq!((event.phase(), event.pipeline(), event.stage()), (Phase::Started, "out", None));
    let _: (&Message, &Verdict, Option<&Outcome>) = (event.message(), event.verdict(), event.outcome());
    let _: (u64, Option<Duration>) = (event.time(), event.took());
    let _: (Option<u64>, Option<u64>, u64) = (event.trip(), event.parent(), event.lost_before());
    assert!(events.try_recv().and(pollster::block_on(events.recv())).is_some());
    assert_eq!(node.events().lost(), 0_u64);

    let call = |payload: &str, within| -> Result<Message, Error> {
        node.call("out", Message::new("ping", payload).with_to_id("core"), within).wait()
    };
    let Err(Error::Unsent(outcome)) = call("", LONG) else { panic!("it was sent") };
    assert_eq!(Box::<Outcome>::as_ref(&outcome).stage(), Some("judge"));
    assert!(matches!(call("anyone?", Duration::ZERO), Err(Error::NoReply(Duration::ZERO))));
    assert!(matches!(node.emit("none", sent.message().clone()).wait(), Err(Error::Usage(String { .. }))));

    let Summary { counts, timed_out, .. } = node.finish().wait()?;
    let Counts { continued, dropped, failed, dead_letters, .. } = counts;
    assert_eq!((continued >= 3, dropped, failed, dead_letters), (true, 1_u64, 0_u64, 0_u64));
    assert_eq!((timed_out, node.counts()), (false, counts));
    assert!(matches!(node.emit("out", Message::new("note", "")).wait(), Err(Error::Stopped)));
    let told: Vec<_> = told.try_iter().collect();
    assert!(["first", "other", "outcome"].iter().all(|it| told.contains(it)), "{told:?}");
    Ok(())
}

#[test]
fn a_graph() -> Tried {
    let folder = tempfile::tempdir()?;
    let config = Config::builder("edge")
        .data(&folder)
        .chain(["a", "b"])
        .branch("b", ["all"])
        .branch_when("b", "notes", "kind", "note")
        .set("pipelines.a.concurrency", 2);
    let mut builder = Node::builder(config.build()?);
    builder.pipeline("a")?.add("each", Replicated(pass))?;
    let node = builder.start()?;
    let input = |kind| [Message::new(kind, "")];

    let all: Vec<Outcome> = node.execute_all("a", input("note")).wait()?;
    assert_eq!(all.len(), 2);
    let results: Execution = node.execute("a", stream::iter(input("other")));
    assert_eq!(results.wait().collect::<Result<Vec<Outcome>, Error>>()?[0].pipeline(), "all");
    assert_eq!(pollster::block_on(node.execute("a", stream::iter(input("note"))).count()), 2);
    let ended: Pending<Result<Summary, Error>> = node.shutdown(LONG);
    assert!(!ended.wait()?.timed_out);
    Ok(())
}

#[test]
fn an_action() -> Tried {
    let folder = tempfile::tempdir()?;
    let config = Config::builder("edge")
        .data(&folder)
        .pipeline("greet", Base::Invoke)
        .set("pipelines.greet.policy", "polite")
        .set("pipelines.greet.events", ["greeted"])
        .set("clients.app.token", "secret");
    let mut builder = Node::builder(config.build()?);
    builder.policy("polite", 1, pass)?.pipeline("greet")?.replace("invoke", "invoke", |cx: &mut Context| {
        cx.emit_with("hi", Some("greeted"), []);
        Verdict::Continue
    })?;
    let emitter = builder.emitter();
    let node = builder.start()?;

    let action: Action = Action::new("greet", "{}").with_idempotency_key("once");
    let asked = action.clone().with_token("secret").with_correlation_id("visit").with_wait(LONG);
    let answer: Invocation = node.invoke(asked).wait()?;
    assert_eq!((answer.action(), answer.status()), ("greet", Status::Completed));
    assert_eq!((answer.result(), answer.warnings()), (Some(&b"{}"[..]), &[] as &[String]));
    assert!(answer.events().eq([("greeted", &b"hi"[..])]));
    assert_eq!([answer.stage(), answer.reason(), answer.detail()], [None::<&str>; 3]);
    let id: String = answer.id().unwrap();
    assert_eq!(emitter.invoke(action.with_client("app")).wait()?.id(), Some(id.clone()));
    let record: Option<Invocation> = node.invocation(&id)?;
    assert_eq!(serde_json::to_value(record)?["correlation_id"], "visit");
    Ok(())
}
