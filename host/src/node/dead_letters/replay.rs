//! Decides where a dead letter resumes, or why it cannot.

use super::Progress;
use crate::config::{PipelinePlan, Plan};
use crate::connectors::{Address, Target};
use crate::ledger::{Entry, Ledger, Requeued};
use crate::message::Message;
use crate::node::subscription::Subscribers;
use crate::pipeline::{INPUT, StorageResult, Waiting, parked_at};
use crate::settings::{ShortOr, suggest};
use crate::stages::Builtin;

const OFFER: &str = "`--at STAGE` resumes the whole message at another stage";

pub(super) struct Replay<'r> {
    pub ledger: &'r Ledger,
    pub plan: &'r Plan,
    /// In place of the stage or destination that failed.
    pub at: Option<&'r str>,
}

impl Replay<'_> {
    pub fn run(&self, numbers: &[i64]) -> StorageResult<Progress> {
        let (mut letters, mut stayed) = (Vec::new(), Vec::new());
        for &number in numbers {
            let entry = self.ledger.dead_letter(number).map_err(|error| error.to_string());
            match entry.and_then(|entry| entry.map(|entry| self.route(entry)).transpose()) {
                Ok(letter) => letters.extend(letter),
                Err(why) => stayed.push((number, why)),
            }
        }
        Ok(Progress { done: self.ledger.requeue(letters)?, stayed, running: false })
    }

    /// The errors say nothing of the one letter, so that the command can group them.
    fn route(&self, entry: Entry) -> Result<Requeued, String> {
        let head = &entry.head;
        if head.stage == INPUT {
            return Err("only the start of the message was kept; send it again".into());
        }
        let mut message = entry.message().or(Err("the row is damaged; see `dlq show`"))?;
        // The outbox has no column for it, and the row may become a dead letter again.
        message.set_exposed(message.is_exposed() || head.stranger);
        let Some(pipeline) = self.plan.pipeline(&head.pipeline) else {
            return Err(format!("the pipeline `{}` is no longer in the config", head.pipeline));
        };
        let (stage, destination, attempts) = match (self.at, &head.destination) {
            (None, Some(destination)) => {
                (sender(self.plan, pipeline, destination)?, destination.into(), 0)
            }
            _ => {
                let stage = self.at.unwrap_or(&head.stage);
                self.check_resuming(pipeline, stage, &entry, &message)?;
                (stage, parked_at(stage), u32::MAX)
            }
        };
        message.set_meta("host.replayed", Some("true"));
        let copy = Waiting {
            row: 0,
            stage: stage.into(),
            destination,
            message,
            family: None,
            counted: false,
            attempts,
        };
        Ok(Requeued { number: head.number, pipeline: entry.head.pipeline, copy })
    }

    /// Also without `--at`, since the stage may have been moved.
    fn check_resuming(
        &self,
        pipeline: &PipelinePlan,
        stage: &str,
        letter: &Entry,
        message: &Message,
    ) -> Result<(), String> {
        let name = &pipeline.name;
        if pipeline.is_action() {
            return Err(format!(
                "pipeline `{name}` is an action, whose stages run only for a client; its dead letters can only go to their destinations again"
            ));
        }
        let place = pipeline.stages.position(stage).map_err(|_| match self.at {
            Some(_) => {
                format!(
                    "no stage `{stage}` in pipeline `{name}`{}",
                    suggest(stage, pipeline.stages.names())
                )
            }
            None => format!("the stage `{stage}` is no longer in pipeline `{name}`; {OFFER}"),
        })?;
        // Children and edited messages are neither signed nor verified, even behind `verify`.
        let made_here = || message.signature().is_none() && !letter.is_as_received();
        let passed = message.verified() || (!message.is_exposed() && made_here());
        for (skipped, entry) in pipeline.stages.iter().take(place) {
            if entry.kinds.as_ref().is_some_and(|kinds| !kinds.matches(message.kind())) {
                continue;
            }
            let owed = match entry.builtin() {
                Some(Builtin::Sign(Some(ShortOr::Long(_)))) => {
                    message.signature().is_none() && self.at.is_some()
                }
                _ => entry.role == Some("verify") && !passed && !pipeline.is_unverified(),
            };
            if owed {
                return Err(format!(
                    "the message has not passed `{skipped}`, which comes before `{stage}`; use \
                     `--at {skipped}`, or an earlier stage"
                ));
            }
        }
        if self.at.is_none() {
            return Ok(());
        }
        let with_its_id =
            pipeline.stages.iter().skip(place).take_while(|(_, it)| it.role != Some("id"));
        for (ahead, entry) in with_its_id {
            if matches!(entry.builtin(), Some(Builtin::Dedupe(Some(ShortOr::Long(_)))))
                && self.ledger.has_seen(name, ahead, message).map_err(|error| error.to_string())?
            {
                return Err(format!(
                    "`{ahead}` has seen the message, and would drop it; use `--at` with a later stage"
                ));
            }
        }
        Ok(())
    }
}

/// The stage that now sends to a destination.
fn sender<'p>(
    plan: &Plan,
    pipeline: &'p PipelinePlan,
    destination: &str,
) -> Result<&'p str, String> {
    let sends = |&(stage, target): &(&str, &Target)| match target.address {
        Address::Mesh => {
            let mut peers = plan.mesh.keys().map(|peer| Target::from(Address::Peer(peer.clone())));
            peers.any(|peer| peer.key(stage) == destination)
        }
        _ => target.key(stage) == destination,
    };
    match pipeline.targets().find(sends) {
        Some((stage, _)) => Ok(stage),
        // A program adds these, so the config cannot tell.
        None if destination == Subscribers::NAME => Ok("notify"),
        None if pipeline.is_action()
            && destination.strip_prefix("events:") == Some(Subscribers::NAME) =>
        {
            Ok("events")
        }
        None => Err(format!(
            "the destination `{destination}` is no longer in pipeline `{}`; {OFFER}",
            pipeline.name
        )),
    }
}
