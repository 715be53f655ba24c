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

use serde::{Deserialize, Deserializer};

pub(crate) use governance::Governance;
pub(crate) use site::{Inner, Peers, Site};
pub(crate) use wasm_settings::{Rollback, WasmSettings};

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
    ($($name:literal => $variant:ident($settings:ty),)*) => {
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

            pub fn build(&self, site: &mut dyn Site) -> Built {
                match self {
                    $(Self::$variant(settings) => settings.as_ref().map_or(Ok(None), |s| s.build(site)),)*
                }
            }
        }
    };
}

builtins! {
    "id" => Id(id::Settings),
    "content-key" => ContentKey(content_key::Settings),
    "sign" => Sign(sign::Settings),
    "store" => Store(store::Settings),
    "gossip" => Gossip(gossip::Settings),
    "transport" => Transport(transport::Settings),
    "notify" => Notify(notify::Settings),
    "verify" => Verify(verify::Settings),
    "dedupe" => Dedupe(dedupe::Settings),
    "rate-limit" => RateLimit(rate_limit::Settings),
    "filter" => Filter(filter::Settings),
    "capture" => Capture(capture::Settings),
    "auth" => Auth(auth::Settings),
    "permit" => Permit(permit::Settings),
    "record" => Record(record::Settings),
    "validate" => Validate(validate::Settings),
    "policy" => Policy(policy::Settings),
    "transition" => Transition(transition::Settings),
    "invoke" => Invoke(invoke::Settings),
    "events" => Events(events::Settings),
    "adapters" => Adapters(adapters::Settings),
    "provenance" => Provenance(provenance::Settings),
    "cost" => Cost(cost::Settings),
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
