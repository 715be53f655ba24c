//! The built-in stages: one to a file, each with its settings and tests.
//!
//! `site`, `governance`, `wasm_settings`, `parameters` and `shape` are what several of them share.

pub(crate) mod adapters;
pub(crate) mod auth;
pub(crate) mod capture;
pub(crate) mod content_key;
pub(crate) mod cost;
pub(crate) mod dedupe;
pub(crate) mod events;
pub(crate) mod filter;
pub(crate) mod gossip;
pub(crate) mod governance;
pub(crate) mod id;
pub(crate) mod invoke;
pub(crate) mod notify;
pub(crate) mod observe;
mod parameters;
pub(crate) mod permit;
pub(crate) mod policy;
pub(crate) mod provenance;
pub(crate) mod rate_limit;
pub(crate) mod record;
pub(crate) mod saga;
pub(crate) mod shape;
pub(crate) mod sign;
mod site;
pub(crate) mod store;
pub(crate) mod transition;
pub(crate) mod transport;
pub(crate) mod validate;
pub(crate) mod verify;
mod wasm_settings;

use schemars::{Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer};

pub(crate) use governance::Governance;
pub(crate) use site::{Inner, Peers, Site};
pub(crate) use wasm_settings::{Rollback, WasmSettings, with_wasm_keys};

use crate::connectors::{Address, Target};
use crate::pipeline::{Context, Failure, Stage, Verdict};

/// A stage, or `None` for a named place with nothing to do. The error is for the user.
pub(crate) type Built = Result<Option<Box<dyn Stage>>, String>;

/// The settings of a built-in.
trait Build: Sized {
    /// What applies when the config says nothing. `None` leaves a named place.
    fn unconfigured() -> Option<Self> {
        None
    }

    fn build(&self, site: &mut dyn Site) -> Built;
}

fn built(stage: impl Stage) -> Built {
    Ok(Some(Box::new(stage)))
}

/// A stage whose error fails the message.
fn fallible(
    mut stage: impl FnMut(&mut Context<'_>) -> Result<Verdict, Failure> + Send + 'static,
) -> Built {
    built(move |cx: &mut Context<'_>| stage(cx).unwrap_or_else(Verdict::Fail))
}

macro_rules! builtins {
    ($(#[doc = $about:literal] $name:literal => $variant:ident($settings:ty),)*) => {
        /// A built-in with its settings.
        #[derive(Clone, Debug, PartialEq)]
        #[allow(clippy::large_enum_variant, reason = "a plan has few, and no message meets one")]
        pub(crate) enum Builtin {
            $($variant(Option<$settings>),)*
        }

        impl Builtin {
            pub const NAMES: &[&str] = &[$($name),*];

            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant(Build::unconfigured())),)*
                    _ => None,
                }
            }

            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $name,)*
                }
            }

            pub fn is_configured(&self) -> bool {
                match self {
                    $(Self::$variant(settings) => settings.is_some(),)*
                }
            }

            /// The same built-in, with these settings.
            pub fn with<'de, D: Deserializer<'de>>(&self, settings: D) -> Result<Self, D::Error> {
                Ok(match self {
                    $(Self::$variant(_) => Self::$variant(Some(<$settings>::deserialize(settings)?)),)*
                })
            }

            /// Each one's name, what it does, and the schema of its settings.
            pub fn schemas(schemas: &mut SchemaGenerator) -> Vec<(&'static str, &'static str, Schema)> {
                vec![$(($name, $about.trim(), schemas.subschema_for::<$settings>())),*]
            }

            pub fn build(&self, site: &mut dyn Site) -> Built {
                match self {
                    $(Self::$variant(settings) => settings.as_ref().map_or(Ok(None), |s| s.build(site)),)*
                }
            }
        }
    };
}

builtins! {
    /// Gives the message this node's name, a new time and a new id. It has no settings.
    "id" => Id(id::Settings),
    /// Gives the message a content key, from a template such as "{/device}:{/seq}".
    "content-key" => ContentKey(content_key::Settings),
    /// Signs the message with the node's key. "none" turns it off.
    "sign" => Sign(sign::Settings),
    /// Keeps the message in the ledger.
    "store" => Store(store::Settings),
    /// Spreads its envelopes to peers, if true.
    "gossip" => Gossip(gossip::Settings),
    /// Sends envelopes to one destination.
    "transport" => Transport(transport::Settings),
    /// Hands the message to these destinations.
    "notify" => Notify(notify::Settings),
    /// Checks who signed the message. The default is "peers".
    "verify" => Verify(verify::Settings),
    /// Drops a message that has come before. "none" turns it off.
    "dedupe" => Dedupe(dedupe::Settings),
    /// Limits how many messages pass in a window of time.
    "rate-limit" => RateLimit(rate_limit::Settings),
    /// Drops messages by their importance and the node's personality.
    "filter" => Filter(filter::Settings),
    /// Records what passes to a file, for `stagehost replay`.
    "capture" => Capture(capture::Settings),
    /// Finds who calls an action. It has no settings.
    "auth" => Auth(auth::Settings),
    /// Requires roles and permissions of a person who calls an action.
    "permit" => Permit(permit::Settings),
    /// Writes each invocation to the ledger before it is judged.
    "record" => Record(record::Settings),
    /// Checks an action's parameters against a JSON Schema: its path, or a table.
    "validate" => Validate(validate::Settings),
    /// Judges an invocation by the policies of these names.
    "policy" => Policy(policy::Settings),
    /// Moves an entity in a state machine.
    "transition" => Transition(transition::Settings),
    /// Runs an action's handler: a Wasm stage, or a saga.
    "invoke" => Invoke(invoke::Settings),
    /// Declares the kinds that an action's handler may emit, and where they go.
    "events" => Events(events::Settings),
    /// Calls outside systems once an action is applied.
    "adapters" => Adapters(adapters::Settings),
    /// Records what an invocation used and made. "none" turns it off.
    "provenance" => Provenance(provenance::Settings),
    /// Sums what invocations cost. "none" turns it off.
    "cost" => Cost(cost::Settings),
    /// Reports how each invocation ended. It has no settings.
    "observe" => Observe(observe::Settings),
}

impl Builtin {
    /// The pipeline key that holds the settings of the built-in with this name.
    pub fn key(name: &str) -> &str {
        if name == "notify" { "to" } else { name }
    }

    /// The destinations that it sends to.
    pub fn targets(&self) -> &[Target] {
        match self {
            Self::Transport(Some(transport)) => std::slice::from_ref(&transport.0),
            Self::Notify(Some(notify)) => &notify.0.0,
            Self::Events(Some(events)) => &events.to.0,
            _ => &[],
        }
    }

    /// Whether it closes the record of an invocation, even one that has stopped early.
    pub fn closes(&self) -> bool {
        matches!(self, Self::Provenance(_) | Self::Cost(_) | Self::Observe(_))
    }

    pub fn sends_by_mesh(&self) -> bool {
        self.targets().iter().any(|target| target.address == Address::Mesh)
    }

    pub fn targets_mut(&mut self) -> &mut [Target] {
        match self {
            Self::Transport(Some(transport)) => std::slice::from_mut(&mut transport.0),
            Self::Notify(Some(notify)) => &mut notify.0.0,
            Self::Events(Some(events)) => &mut events.to.0,
            _ => &mut [],
        }
    }
}
