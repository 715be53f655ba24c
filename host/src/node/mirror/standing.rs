//! How a running node stands with one stored stage, for `status` and the log.

use serde::Serialize;

use super::Followed;
use crate::connectors::nats::Absence;

#[derive(Clone, PartialEq, Serialize)]
pub(in crate::node) struct Standing {
    object: String,
    broker: String,
    state: State,
    /// The SHA-256 of the version that the node has.
    accepted: Option<String>,
    /// That of the version in the store, if it is known.
    published: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum State {
    Current,
    Loading,
    Refused,
    Missing,
    Unreachable,
}

impl Standing {
    pub(super) fn of(followed: &Followed) -> Self {
        let (seen, accepted) = (followed.follower.seen(), followed.accepted_hash());
        let published = seen.file.filter(|_| seen.absence.is_none()).map(|file| file.sha256);
        let refusal = followed.refusal.as_ref().filter(|_| followed.judged == published);
        let (state, error) = match (&seen.absence, refusal) {
            (Some(why @ Absence::Away(_)), _) => (State::Unreachable, Some(why.to_string())),
            (Some(why @ Absence::Missing(_)), _) => (State::Missing, Some(why.to_string())),
            (Some(why @ Absence::Unfit(_)), _) => (State::Refused, Some(why.to_string())),
            (None, _) if published == accepted => (State::Current, None),
            (None, Some(why)) => (State::Refused, Some(why.clone())),
            (None, None) => (State::Loading, None),
        };
        Self {
            object: followed.stored.object.to_string(),
            broker: followed.stored.broker.clone(),
            state,
            accepted: accepted.map(|hash| hash.to_string()),
            published: published.map(|hash| hash.to_string()),
            error,
        }
    }

    /// Logs what is new since `before`. The many causes of one outage are not.
    pub(super) fn tell(&self, before: Option<&Self>) {
        let outage_goes_on =
            self.state == State::Unreachable && before.is_some_and(|it| it.state == self.state);
        if before == Some(self) || outage_goes_on {
            return;
        }
        let object = &self.object;
        let [accepted, why] =
            [&self.accepted, &self.error].map(|it| it.as_deref().unwrap_or("none"));
        match self.state {
            State::Current => tracing::info!("{object}: has the published version, {accepted}"),
            State::Loading => {}
            State::Refused => {
                tracing::error!(
                    "{object}: the published version is refused, and {accepted} stays: {why}"
                )
            }
            State::Missing | State::Unreachable => {
                tracing::warn!(
                    "{object}: using the last version that this node had, {accepted}: {why}"
                )
            }
        }
    }
}
