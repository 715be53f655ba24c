//! A stage or a pipeline that is ready for messages and ticks.

mod recorded;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use smol_str::SmolStr;

use recorded::Timer;
pub(super) use recorded::{Entrance, entrance};

use super::Meters;
use super::file::{Entry, Fields};
use crate::config::Plan;
use crate::connectors::Address;
use crate::message::{Message, Place, SecretKey, Signer};
use crate::node::assemble::Assembly;
use crate::node::destinations::Route;
use crate::pipeline::{
    Asker, Context, Env, Failure, Form, Harness, Intake, Outcome, Passage, Reason, Seat, Slot,
    Stage, Verdict,
};
use crate::stages::WasmSettings;
use crate::wasm::Program;

/// The name of a stage that is tested with no pipeline.
pub(super) const ALONE: &str = "stage";

/// The node under test and its peers all sign with this. It is no secret.
pub(super) fn stand_in_key() -> SecretKey {
    SecretKey::from_seed([0; 32])
}

pub(crate) struct Rig {
    harness: Harness,
    intake: Intake,
    routes: Vec<Route>,
    /// Each stage that has state, and what a case writes before its keys.
    stateful: Vec<(String, String)>,
    latest: Option<(Message, Form)>,
    /// Every stage's name, with the first slot that is not before it.
    places: Vec<(SmolStr, usize)>,
    /// The slot at which messages enter.
    first: usize,
    /// Set for an action.
    asker: Option<Asker>,
    /// Set once the clock follows a recording.
    timers: Option<Vec<Timer>>,
}

/// What one message or tick came to.
pub(crate) struct Observed {
    pub outcome: Outcome,
    pub children: Vec<Outcome>,
    /// Each copy, after where it would go.
    pub sent: Vec<(String, Message)>,
}

impl Rig {
    pub(super) fn of_stage(
        program: &Program,
        settings: &WasmSettings,
        env: Env,
        meters: &Meters,
    ) -> Result<Self, String> {
        let seat = Seat { name: ALONE.into(), ..Seat::default() };
        let stage = meters.start(program, settings, &env, &seat)?;
        let intake = Intake {
            kind: env.pipeline.clone(),
            version: 1,
            to_id: None,
            priority: None,
            accepts: None,
        };
        let harness = Harness::of(vec![Slot { seat, stage }], env);
        let stateful = vec![(ALONE.into(), String::new())];
        Ok(Self { stateful, ..Self::new(harness, intake) })
    }

    fn new(harness: Harness, intake: Intake) -> Self {
        Self {
            harness,
            intake,
            routes: Vec::new(),
            stateful: Vec::new(),
            latest: None,
            places: Vec::new(),
            first: 0,
            asker: None,
            timers: None,
        }
    }

    pub(super) fn of_pipeline(Assembly { env, course, routes, .. }: Assembly, plan: &Plan) -> Self {
        let (client, plan) = (plan.clients.keys().next(), &plan.pipelines[0]);
        let asker = Asker { client: client.map(Into::into), ..Asker::default() };
        let asker = plan.is_action().then_some(asker);
        let wasm = plan.stages.iter().filter(|(_, entry)| entry.wasm().is_some());
        let stateful = wasm.map(|(name, _)| (name.into(), format!("{name}/"))).collect();
        let slots = course.slots.into_iter().map(|Slot { seat, mut stage }| {
            if seat.sends {
                let own = routes.iter().filter(|route| route.stage == seat.name);
                stage = Box::new(Sending { stage, routes: own.cloned().collect() });
            }
            Slot { seat, stage }
        });
        let harness = Harness::of(slots.collect(), env);
        Self { routes, stateful, asker, places: course.places, ..Self::new(harness, course.intake) }
    }

    pub fn max_message(&self) -> usize {
        self.harness.env().max_message
    }

    pub(super) fn advance(&mut self, time: Duration) {
        self.harness.advance(time);
    }

    /// Has later actions asked for by this client.
    pub(super) fn ask_as(&mut self, client: &str) {
        self.asker.iter_mut().for_each(|asker| asker.client = Some(client.into()));
    }

    /// Unlike a library's caller, a case may set the metadata that an input would.
    pub(super) fn give(&mut self, fields: &Fields) -> Observed {
        self.first = 0;
        let kind = fields.kind.as_deref().map_or(self.intake.kind.clone(), Into::into);
        let version = fields.version.unwrap_or(self.intake.version);
        let mut message = Message::raw(kind, version, fields.bytes().unwrap_or_default().into());
        message.set_to_id(fields.to_id.as_deref());
        message.set_content_key(fields.content_key.as_deref());
        message.set_in_reply_to(fields.in_reply_to.as_deref());
        for (name, Entry(value)) in fields.headers.iter().flatten() {
            message.set_header(name, value.as_deref());
        }
        let Env { node, clock, .. } = self.harness.env();
        let from = fields.from.as_ref().map_or(node.clone(), |name| name.0.as_str().into());
        if self.intake.accepts.is_none() {
            message.arrive(&from, clock.stamp());
            return self.admit(with_meta(message, fields), Form::Copy);
        }
        message.stamp(&from, clock.stamp());
        Signer::new(stand_in_key().into(), 1).sign(&mut message);
        self.admit(with_meta(Message::new("", message.to_envelope()), fields), Form::Raw)
    }

    pub(super) fn give_envelope(&mut self, text: &str, fields: &Fields) -> Observed {
        self.first = 0;
        self.admit(with_meta(Message::new("", text), fields), Form::Raw)
    }

    /// A line of input, or the start of one that is `size` bytes in all.
    pub fn give_line(&mut self, line: &[u8], form: Form) -> Observed {
        self.admit(Message::new("", line), form)
    }

    /// The latest message once more, with the same id.
    pub(super) fn again(&mut self) -> Option<Observed> {
        let (message, form) = self.latest.take()?;
        Some(self.admit(message, form))
    }

    pub fn tick(&mut self, closing: bool) -> Observed {
        let passage = self.harness.tick_all(&self.intake, closing, self.first);
        self.observe(passage)
    }

    /// In a pipeline, each key is `STAGE/KEY`.
    pub(super) fn state(&mut self) -> BTreeMap<String, Bytes> {
        let mut all = BTreeMap::new();
        for (stage, prefix) in &self.stateful {
            for (key, value) in self.harness.state_of(stage) {
                all.insert(format!("{prefix}{}", String::from_utf8_lossy(&key)), value);
            }
        }
        all
    }

    fn admit(&mut self, message: Message, form: Form) -> Observed {
        let (intake, given) = (&self.intake, message.clone());
        let passage = match &self.asker {
            Some(asker) => self.harness.invoke(intake, (given, asker), &form, self.first),
            None => self.harness.admit(intake, given, &form, self.first),
        };
        self.latest = Some((message, form));
        self.observe(passage)
    }

    fn observe(&self, Passage { outcome, children, sent }: Passage) -> Observed {
        let addressed = sent
            .into_iter()
            .filter_map(|(lane, copy)| Some((address(self.routes.get(lane)?, &copy).ok()?, copy)));
        Observed { sent: addressed.collect(), outcome, children }
    }
}

/// A stage that sends. A copy that has no address fails its message there, as it does in a node.
struct Sending {
    stage: Box<dyn Stage>,
    routes: Vec<Route>,
}

impl Stage for Sending {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let verdict = self.stage.process(cx);
        let why = self.routes.iter().find_map(|route| address(route, cx).err());
        why.map_or(verdict, |why| Failure::new(Reason::BadTemplate, why).into())
    }
}

fn address(route: &Route, message: &Message) -> Result<String, String> {
    let Some((target, format)) = &route.target else { return Ok(route.key()) };
    Ok(match &target.address {
        Address::Stdout => "stdout".into(),
        Address::Caller => "caller".into(),
        Address::File(path) => format!("file:{}", path.render(message, Place::Path)?),
        Address::Nats { subject, .. } => {
            format!("nats:{}", subject.render(message, Place::Subject)?)
        }
        Address::Mqtt { topic, .. } => format!("mqtt:{}", topic.render(message, Place::Topic)?),
        // The rest of a URL may be a secret.
        Address::Url(webhook) => {
            webhook.request(message, *format).map(|_| format!("url:{}", webhook.origin))?
        }
        Address::Pipeline(_) | Address::Mesh | Address::Peer(_) => target.address.to_string(),
    })
}

fn with_meta(mut message: Message, fields: &Fields) -> Message {
    for (name, Entry(value)) in fields.meta.iter().flatten() {
        message.set_meta(name, value.as_deref());
    }
    message
}
