//! `events`: applies the change. The handler's state, its events and the transition commit as one.

use schemars::JsonSchema;
use serde::Deserialize;

use super::notify::Fanout;
use super::{Build, Built, Site, fallible};
use crate::connectors::Target;
use crate::message::{Kinds, Message};
use crate::pipeline::invocation::{Event, Fault, Stopped, Ulid, Wait};
use crate::pipeline::{Context, Failure, Verdict, clip};
use crate::settings::{KindsOr, List};

/// The kinds of event that the handler may emit, or a table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "KindsOr<Table>")]
#[schemars(rename = "Events")]
pub(crate) struct Settings {
    pub kinds: Vec<String>,
    pub to: List<Target>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "EventsTable")]
struct Table {
    /// The kinds that the handler may emit, in which `*` stands for any text.
    kinds: List<String>,
    /// Where each event goes, once it is committed.
    #[serde(default)]
    to: List<Target>,
}

impl From<KindsOr<Table>> for Settings {
    fn from(written: KindsOr<Table>) -> Self {
        match written {
            KindsOr::Kinds(kinds) => Self { kinds, to: List::default() },
            KindsOr::Table(Table { kinds, to }) => Self { kinds: kinds.0, to },
        }
    }
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::default())
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let (declared, fanout) =
            (Kinds(self.kinds.clone()), Fanout::with_subscribers(&self.to.0, site));
        fallible(move |cx| apply(cx, &declared, &fanout))
    }
}

fn apply(cx: &mut Context<'_>, declared: &Kinds, fanout: &Fanout) -> Result<Verdict, Failure> {
    let underway = cx.underway()?;
    if underway.record.result.is_some() {
        return Ok(Verdict::Continue);
    }
    let (emitted, staged) =
        (std::mem::take(&mut underway.emitted), std::mem::take(&mut underway.staged));
    if let Some(stray) = emitted.iter().find(|event| !declared.matches(event.kind())) {
        let detail = format_args!(
            "the handler emitted `{}`, which is not among the action's `events`",
            clip(stray.kind(), 200)
        );
        return Ok(cx.refuse(Stopped::new(Fault::Broken, "undeclared_event", detail)));
    }
    let correlation_id = underway.record.facts.correlation_id.clone();
    let mut events = Vec::with_capacity(emitted.len());
    for mut message in emitted {
        let id = Ulid::new(Ulid::EVENT, &cx.env().clock);
        label(&mut message, &id.to_string(), &correlation_id);
        fanout.offer(&message, cx);
        events.push(Event { id, kind: message.kind().into(), payload: message.shared_payload() });
    }
    staged.into_iter().for_each(|write| cx.write(write));
    cx.apply();
    let result = cx.shared_payload();
    let record = &mut cx.underway()?.record;
    (record.events, record.result) = (events, Some(result));
    // Whatever could fail, or tell the world, comes after the commit.
    Ok(if cx.is_rest_harmless() { Verdict::Continue } else { cx.suspend(Wait::Nothing) })
}

/// Its copies may be delivered twice, and the content key tells a receiver so.
fn label(event: &mut Message, id: &str, correlation_id: &str) {
    event.set_header("event-id", Some(id));
    event.set_header("correlation-id", Some(correlation_id));
    event.set_content_key(Some(id));
}
