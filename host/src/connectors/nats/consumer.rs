//! Finds or makes the stream and the durable consumer of an input.

use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::api::{Api, judge};
use super::{Filter, Subscription};
use crate::connectors::state::Fault;

/// How long a stream that the node makes keeps a message.
const MAX_AGE: Duration = Duration::from_secs(7 * 86_400);

pub(super) struct Consumer {
    pub stream: String,
    pub name: String,
    /// It had to be made, so it knows of nothing that was delivered before.
    pub is_new: bool,
}

#[derive(Deserialize)]
struct Names {
    streams: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Info {
    config: Value,
}

impl Consumer {
    /// Any number of nodes may do this at once.
    pub async fn attach(
        api: &Api<'_>,
        pipeline: &str,
        wanted: &Subscription,
    ) -> Result<Self, Fault> {
        let (stream, subjects) = stream(api, wanted).await?;
        let name = match &wanted.consumer {
            Some(name) => name.0.clone(),
            None => name_of(&format!("{pipeline} {}", wanted.filter)),
        };
        let ack_wait = json!(wanted.ack_wait.as_nanos() as u64);
        let about = format!("consumer `{name}` of stream `{stream}`");
        let found = api.ask::<Info>(&format!("CONSUMER.INFO.{stream}.{name}"), None).await?;
        let (mut config, is_new) = match found {
            Ok(Info { config }) => match misfit(&config, &wanted.filter, &subjects) {
                Some(why) => {
                    return Err(Fault::Refused(format!("{about}: {why}; name another `consumer`")));
                }
                None => (config, false),
            },
            Err(error) if error.error_code() == ErrorCode::CONSUMER_NOT_FOUND => {
                let config = json!({
                    "durable_name": name,
                    "filter_subject": wanted.filter.as_str(),
                    "deliver_policy": "all",
                    "ack_policy": "explicit",
                    "max_deliver": -1,
                    // Each node bounds its own share, and a dead one's must not hold up the rest.
                    "max_ack_pending": -1,
                });
                (config, true)
            }
            Err(error) => return Err(judge(&format!("to look at {about}"), &error)),
        };
        if config["ack_wait"] != ack_wait {
            config["ack_wait"] = ack_wait;
            let body = json!({ "stream_name": stream, "config": config });
            let made = api
                .ask::<Info>(&format!("CONSUMER.DURABLE.CREATE.{stream}.{name}"), Some(body))
                .await?;
            made.map_err(|error| judge(&format!("to set up {about}"), &error))?;
        }
        Ok(Self { stream, name, is_new })
    }
}

/// Why a consumer that someone else has made would lose messages, or bring the wrong ones.
fn misfit(config: &Value, filter: &Filter, subjects: &[String]) -> Option<String> {
    let theirs = config["filter_subject"].as_str().unwrap_or_default();
    let is_all = theirs.is_empty()
        && config["filter_subjects"].is_null()
        && subjects.iter().all(|subject| filter.covers(subject));
    Some(if config["deliver_subject"].as_str().is_some_and(|it| !it.is_empty()) {
        "it is not a pull consumer".into()
    } else if !config.is_object() || config["ack_policy"] != "explicit" {
        "it does not take explicit acknowledgements".into()
    } else if config["max_deliver"].as_i64().is_some_and(|most| most > 0) {
        "it limits how often a message is delivered".into()
    } else if config["headers_only"] == true {
        "it delivers no payloads".into()
    } else if theirs != filter.as_str() && !is_all {
        format!("it reads other subjects than `{filter}`")
    } else {
        return None;
    })
}

/// Its name and its subjects.
async fn stream(api: &Api<'_>, wanted: &Subscription) -> Result<(String, Vec<String>), Fault> {
    let Subscription { filter, stream: named, .. } = wanted;
    let name = match named {
        Some(name) => name.0.clone(),
        None => {
            let body = json!({ "subject": filter.as_str() });
            let found = api.ask::<Names>("STREAM.NAMES", Some(body)).await?;
            let found = found.map_err(|error| judge("to list its streams", &error))?;
            match found.streams.unwrap_or_default().as_slice() {
                [] => return create(api, name_of(filter.as_str()), wanted).await,
                [only] => only.clone(),
                several => {
                    return Err(Fault::Refused(format!(
                        "`{filter}`: it spans the streams `{}`; give each an input with its `stream`",
                        several.join("`, `")
                    )));
                }
            }
        }
    };
    let config = match api.ask::<Info>(&format!("STREAM.INFO.{name}"), None).await? {
        Ok(Info { config }) => config,
        Err(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND && named.is_some() => {
            return create(api, name, wanted).await;
        }
        Err(error) => return Err(judge(&format!("to look at stream `{name}`"), &error)),
    };
    let subjects = Vec::<String>::deserialize(&config["subjects"]).unwrap_or_default();
    let held = || subjects.iter().filter_map(|it| Filter::try_from(it.clone()).ok());
    // Such a stream also holds the subjects of others.
    let is_fed = !config["mirror"].is_null() || !config["sources"].is_null();
    let advice = if is_fed || held().any(|it| it.covers(filter.as_str())) {
        return Ok((name, subjects));
    } else if !held().any(|it| it.overlaps(filter)) {
        "add the subject to it"
    } else if named.is_none() {
        "widen it, or name it in `stream` to read only that part"
    } else {
        return Ok((name, subjects));
    };
    let subjects = subjects.join("`, `");
    Err(Fault::Refused(format!("`{filter}`: stream `{name}` holds only `{subjects}`; {advice}")))
}

async fn create(
    api: &Api<'_>,
    name: String,
    wanted: &Subscription,
) -> Result<(String, Vec<String>), Fault> {
    let subjects = vec![wanted.filter.to_string()];
    let config = json!({
        "name": name,
        "subjects": subjects,
        "retention": "limits",
        "storage": "file",
        "num_replicas": api.link.replicas().await,
        "max_age": MAX_AGE.as_nanos() as u64,
    });
    let to = format!("to make stream `{name}` for `{}`", wanted.filter);
    match api.ask::<Info>(&format!("STREAM.CREATE.{name}"), Some(config)).await? {
        Ok(_) => Ok((name, subjects)),
        Err(error)
            if error.error_code() == ErrorCode::STREAM_SUBJECT_OVERLAP
                && wanted.stream.is_none() =>
        {
            Err(Fault::Unreachable(format!("another stream came first, as it was {to}")))
        }
        Err(error) => Err(judge(&to, &error)),
    }
}

/// Legible, and different for each text. Nodes find their consumer by it, so it never changes.
fn name_of(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut name = words.flat_map(|word| [word, "-"]).collect::<String>();
    name.truncate(48);
    name + &hex::encode(&Sha256::digest(text)[..4])
}
