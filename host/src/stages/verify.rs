//! `verify`: checks who sent a message, and that it is for this node.

mod ahead;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;
use smol_str::SmolStr;

use ahead::Ahead;

use super::{Build, Built, Peers, Site, built};
use crate::message::{Pointer, PublicKey, Verifier};
use crate::pipeline::{Context, Failure, Key, Scout, Space, Stage, Verdict, Write};
use crate::settings::ShortOr;

pub(crate) type Settings = ShortOr<Mode, SelfAttesting>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "Verify")]
pub(crate) enum Mode {
    /// The sender must be this node or one of `peers`.
    Peers,
    /// Nothing is checked.
    None,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct SelfAttesting {
    /// Where in its payload an unknown sender gives its key, which is then pinned.
    self_attesting: Pointer,
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::Short(Mode::Peers))
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let pins = match self {
            Self::Short(Mode::None) => return Ok(None),
            Self::Short(Mode::Peers) => None,
            Self::Long(SelfAttesting { self_attesting }) => {
                let space = site.ledger().pin_space(&site.env().pipeline, site.stage());
                Some((space.map_err(|error| error.to_string())?, self_attesting.clone()))
            }
        };
        let verify = Verify::new(site.peers(), pins);
        site.scout(Box::new(verify.ahead.clone().scout()));
        built(verify)
    }
}

struct Verify {
    peers: Arc<Peers>,
    pins: Option<(Space, Pointer)>,
    verifier: Verifier,
    ahead: Arc<Ahead>,
}

impl Verify {
    fn new(peers: Arc<Peers>, pins: Option<(Space, Pointer)>) -> Self {
        Self { ahead: Ahead::new(peers.clone()), peers, pins, verifier: Verifier::default() }
    }

    /// `None` if no key is known for the sender.
    fn is_signed_by_sender(&mut self, cx: &mut Context<'_>) -> Option<bool> {
        if let Some(keys) = self.peers.get(cx.from_id()) {
            return Some(self.verifier.accepts_or_helps(cx, keys, || self.ahead.lend_a_hand()));
        }
        let (space, pointer) = self.pins.as_ref()?;
        let sender = Key::from(cx.from_id().as_bytes());
        if let Some(pinned) = cx.read(*space, &sender) {
            return Some(self.verifier.accepts(cx, &[PublicKey::from_bytes(&pinned).ok()?]));
        }
        let attested: PublicKey = pointer.read(cx.payload()).ok()?.parse().ok()?;
        let signed = self.verifier.accepts(cx, &[attested]);
        if signed {
            let value = Some(Bytes::copy_from_slice(attested.as_bytes()));
            cx.write(Write { space: *space, key: sender, value, expires: None });
        }
        Some(signed)
    }
}

impl Stage for Verify {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let verdict = match self.is_signed_by_sender(cx) {
            None => Verdict::drop("unknown_sender"),
            Some(false) => Verdict::drop("invalid_signature"),
            Some(true) => check_recipient(cx),
        };
        cx.trusted().0.set_verified(verdict == Verdict::Continue);
        verdict
    }
}

fn check_recipient(cx: &Context<'_>) -> Verdict {
    match cx.to_id() {
        Some(node) if node != cx.env().node => Verdict::drop("wrong_recipient"),
        _ => Verdict::Continue,
    }
}

/// Shows `scout` only what a peer has signed for this node.
pub(crate) fn vouching(peers: Arc<Peers>, node: SmolStr, mut scout: Scout) -> Scout {
    let mut verifier = Verifier::default();
    Box::new(move |message| {
        if message.to_id().is_none_or(|to| to == node)
            && peers.get(message.from_id()).is_some_and(|keys| verifier.accepts(message, keys))
        {
            scout(message);
        }
    })
}

/// A stage in the place of `verify`. The host still checks the id and the recipient.
pub(crate) struct Custom(pub Box<dyn Stage>);

impl Stage for Custom {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        if !cx.id_matches_content() {
            return Verdict::drop("invalid_signature");
        }
        let verdict = check_recipient(cx);
        if verdict != Verdict::Continue {
            return verdict;
        }
        cx.trusted().0.set_verified(false);
        let arrived = cx.clone();
        let verdict = self.0.process(cx);
        // The check vouches for what arrived, and not for what it has made of that.
        if verdict == Verdict::Continue && cx.has_signed_fields_of(&arrived) {
            cx.trusted().0.set_verified(true);
        }
        verdict
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        self.0.tick(cx, closing)
    }

    fn interval(&self) -> Option<Duration> {
        self.0.interval()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::{SecretKey, Signer};
    use crate::{Harness, Message};

    fn public(seed: u8) -> PublicKey {
        SecretKey::from_seed([seed; 32]).public()
    }

    /// From `sender`, signed with the key of `seed`, which its payload attests.
    fn signed(sender: &str, seed: u8, to: &str) -> Message {
        let mut message =
            Message::new("k", format!(r#"{{"key":"{}"}}"#, public(seed))).with_to_id(to);
        message.stamp(&sender.into(), 1);
        Signer::new(Arc::new(SecretKey::from_seed([seed; 32])), 1).sign(&mut message);
        Message::from_envelope(&message.to_envelope()).unwrap()
    }

    fn verify(attesting: bool) -> Harness {
        let peers = Arc::new(Peers::from([("edge".into(), vec![public(1), public(2)])]));
        let pins = attesting.then(|| (Space(1), "/key".to_owned().try_into().unwrap()));
        Harness::new(Verify::new(peers, pins))
    }

    #[track_caller]
    fn expect(stage: &mut Harness, message: Message, reason: Option<&str>) {
        let trial = stage.process(message);
        assert_eq!((trial.verdict.reason(), trial.message.verified()), (reason, reason.is_none()));
    }

    #[test]
    fn a_peer_signs_with_any_of_its_keys() {
        let stage = &mut verify(false);
        expect(stage, signed("edge", 1, ""), None);
        expect(stage, signed("edge", 2, "test"), None);
        expect(stage, signed("edge", 3, ""), Some("invalid_signature"));
        expect(stage, signed("edge", 1, "other"), Some("wrong_recipient"));
        expect(stage, signed("stranger", 1, ""), Some("unknown_sender"));
    }

    #[test]
    fn an_attested_key_is_pinned_and_displaces_none() {
        let stage = &mut verify(true);
        let mut unsigned = signed("new", 4, "");
        unsigned.set_version(2);
        expect(stage, unsigned, Some("invalid_signature"));
        expect(stage, signed("new", 5, ""), None);
        expect(stage, signed("new", 4, ""), Some("invalid_signature"));
        expect(stage, signed("new", 5, ""), None);
        expect(stage, signed("edge", 5, ""), Some("invalid_signature"));
    }

    #[test]
    fn a_custom_check_cannot_waive_the_id_or_the_recipient() {
        let stage = &mut Harness::new(Custom(Box::new(|_: &mut Context<'_>| Verdict::Continue)));
        expect(stage, signed("any", 1, ""), None);
        expect(stage, signed("any", 1, "other"), Some("wrong_recipient"));
        let envelope = String::from_utf8(signed("any", 1, "").to_envelope()).unwrap();
        let forged = Message::from_envelope(envelope.replace("any", "who").as_bytes()).unwrap();
        expect(stage, forged, Some("invalid_signature"));
    }

    #[test]
    fn a_custom_check_that_edits_does_not_vouch_for_its_edit() {
        let editor = |cx: &mut Context<'_>| {
            cx.set_header("h", Some("v"));
            Verdict::Continue
        };
        let trial = Harness::new(Custom(Box::new(editor))).process(signed("any", 1, ""));
        assert_eq!((trial.verdict, trial.message.verified()), (Verdict::Continue, false));
    }
}
