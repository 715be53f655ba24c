//! `record`: commits the invocation as pending, unless it repeats an earlier one.

use schemars::JsonSchema;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use smol_str::format_smolstr;

use super::{Build, Built, Site, fallible};
use crate::ledger::Ledger;
use crate::message::Clock;
use crate::pipeline::invocation::{Action, Credential, Facts, Fault, Stopped, Ulid, Wait};
use crate::pipeline::{Context, Failure, Space, Storage, StorageResult, Verdict, Write};
use crate::settings::Period;

/// A saga that resumes must find the steps that it has run, however long the node was down.
const STEP_KEPT: Period = Period::secs(30 * 86_400);

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(rename = "Record")]
pub(crate) struct Settings {
    /// How long an invocation is kept after its end, and its idempotency key after its start. The default is for ever.
    keep: Option<Period>,
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::default())
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let keys =
            site.ledger().idempotency_space(site.kind()).map_err(|error| error.to_string())?;
        let keep = self.keep.map(Period::nanos);
        fallible(move |cx| record(cx, keys, keep))
    }
}

fn record(cx: &mut Context<'_>, keys: Space, keep: Option<u64>) -> Result<Verdict, Failure> {
    let record = &cx.underway()?.record;
    if record.id.is_some() {
        return Ok(Verdict::Continue);
    }
    if let Some(why) = unfit_label(&record.facts) {
        return Ok(cx.refuse(why));
    }
    let is_step = record.facts.parent.is_some();
    let keep = keep.map(|keep| if is_step { keep.max(STEP_KEPT.nanos()) } else { keep });
    // What the caller has sent, since a stage before this one may add the time.
    let claim = scoped_key(&record.facts).map(|key| (key, Sha256::digest(&record.parameters)));
    let id = Ulid::new(Ulid::INVOCATION, &cx.env().clock);
    if let Some((key, hash)) = claim {
        if let Some(known) = cx.read(keys, key.as_bytes()) {
            return repeat(cx, &known, (!is_step).then_some(&hash[..]));
        }
        let value = Some([&hash[..], id.to_string().as_bytes()].concat().into());
        let expires = keep.map(|keep| id.stamp().saturating_add(keep));
        cx.write(Write { space: keys, key: key.as_bytes().into(), value, expires });
    }
    cx.check()?;
    let parameters = cx.shared_payload();
    let record = &mut cx.underway()?.record;
    (record.id, record.parameters, record.facts.keep) = (Some(id), parameters, keep);
    if record.facts.correlation_id.is_empty() {
        record.facts.correlation_id = format_smolstr!("{:032x}", fastrand::u128(..));
    }
    let correlation_id = record.facts.correlation_id.clone();
    let message = cx.trusted().0;
    message.set_meta("host.invocation", Some(&id.to_string()));
    message.set_meta("host.correlation-id", Some(&correlation_id));
    Ok(cx.suspend(Wait::Nothing))
}

/// The invocation that this step of a saga has been recorded as, if any.
pub(crate) fn find_step(ledger: &Ledger, step: &Action) -> StorageResult<Option<Ulid>> {
    let Credential::Saga { actor, .. } = &step.credential else { return Ok(None) };
    let facts = Facts { actor: Some(actor.clone()), ..step.blank().facts };
    let Some(key) = scoped_key(&facts) else { return Ok(None) };
    let keys = ledger.idempotency_space(step.message.kind())?;
    let known = ledger.reader().get(keys, key.as_bytes(), Clock::default().now())?;
    Ok(known.and_then(|known| Some(split(&known)?.1)))
}

/// The entry of a key is the hash of the first request's parameters, and then its id.
fn split(known: &[u8]) -> Option<(&[u8], Ulid)> {
    let (hash, id) = known.split_at_checked(32)?;
    Some((hash, str::from_utf8(id).ok()?.parse().ok()?))
}

fn repeat(cx: &mut Context<'_>, known: &[u8], hash: Option<&[u8]>) -> Result<Verdict, Failure> {
    let (first_hash, first) = split(known).ok_or_else(|| {
        Failure::stage_error("the ledger's entry for this idempotency key is damaged")
    })?;
    // What stages have counted so far was counted the first time.
    cx.leave_no_trace();
    if hash.is_some_and(|hash| hash != first_hash) {
        let detail =
            format_args!("this idempotency key was used for {first}, with other parameters");
        return Ok(cx.refuse(Stopped::new(Fault::Refused, "idempotency_mismatch", detail)));
    }
    cx.underway()?.repeats = Some(first);
    Ok(Verdict::drop("repeated"))
}

/// A name has no slash, so no client can make the key of another, or of a saga.
fn scoped_key(facts: &Facts) -> Option<String> {
    let (key, actor) = (facts.idempotency_key.as_ref()?, facts.actor.as_ref()?);
    let client = if facts.parent.is_some() { "" } else { &actor.client };
    Some(format!("{}/{client}/{key}", actor.tenant))
}

fn unfit_label(facts: &Facts) -> Option<Stopped> {
    let labels = [
        ("idempotency key", facts.idempotency_key.as_ref().filter(|_| facts.parent.is_none())),
        ("correlation id", Some(&facts.correlation_id).filter(|it| !it.is_empty())),
    ];
    labels.into_iter().find_map(|(what, label)| {
        let label = label?;
        let fits = (1..=Action::MAX_LABEL).contains(&label.len())
            && label.bytes().all(|it| matches!(it, b' '..=b'~'));
        let detail = format_args!(
            "the {what} must be 1 to {} characters of printable ASCII",
            Action::MAX_LABEL
        );
        (!fits).then(|| Stopped::new(Fault::BadRequest, "bad_request", detail))
    })
}
