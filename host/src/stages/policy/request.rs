//! An invocation in Cedar's terms.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, LazyLock};

use cedar_policy::{
    Context, Entities, Entity, EntityId, EntityTypeName, EntityUid, Request, RestrictedExpression,
};
use parking_lot::Mutex;
use serde_json::{Number, Value, json};
use sha2::{Digest, Sha256};
use smol_str::SmolStr;

use crate::message::{Pointer, format_timestamp};
use crate::pipeline::invocation::Actor;

/// The entities that are kept for all clients together.
const MAX_KEPT: usize = 250_000;
/// From here on, a double may not be the whole number that was written.
const EXACT: f64 = (1_u64 << 53) as f64;
/// Just within the range of Cedar's decimal, which has four places.
const MAX_DECIMAL: f64 = 9e14;

static CLIENT: LazyLock<EntityTypeName> = LazyLock::new(|| entity_type("Client"));
static TENANT: LazyLock<EntityTypeName> = LazyLock::new(|| entity_type("Tenant"));
static ACTION: LazyLock<EntityTypeName> = LazyLock::new(|| entity_type("Action"));

fn entity_type(name: &str) -> EntityTypeName {
    name.parse().expect("it is one word")
}

fn uid(of: &EntityTypeName, id: &str) -> EntityUid {
    EntityUid::from_type_name_and_id(of.clone(), EntityId::new(id))
}

/// The time as Cedar has it, which ends at the millisecond. The latest is kept, since Cedar starts
/// its parser for each one that is made.
#[derive(Default)]
pub(super) struct Calendar(Option<(u64, RestrictedExpression)>);

impl Calendar {
    pub fn at(&mut self, nanos: u64) -> RestrictedExpression {
        let millis = nanos / 1_000_000;
        self.0.take_if(|(known, _)| *known != millis);
        let (_, time) = self.0.get_or_insert_with(|| {
            let mut text = format_timestamp(nanos);
            text.replace_range("0000-00-00T00:00:00.000".len().., "Z");
            (millis, RestrictedExpression::new_datetime(text))
        });
        time.clone()
    }
}

/// What all policies of one invocation are asked.
pub(super) struct Question<'c> {
    actor: Arc<Actor>,
    action: SmolStr,
    parameters: Arc<Value>,
    now: u64,
    calendar: &'c mut Calendar,
    /// Made once for all policies that have no `decimals`.
    plain: Option<Context>,
}

impl<'c> Question<'c> {
    pub fn new(
        actor: Arc<Actor>,
        action: SmolStr,
        parameters: Arc<Value>,
        now: u64,
        calendar: &'c mut Calendar,
    ) -> Self {
        Self { actor, action, parameters, now, calendar, plain: None }
    }

    pub fn put(
        &mut self,
        world: &World,
        decimals: &[Pointer],
    ) -> Result<(Request, Arc<Setting>), String> {
        let context = match (decimals, &self.plain) {
            ([], Some(context)) => context.clone(),
            ([], None) => {
                let context = self.context(&[])?;
                self.plain.insert(context).clone()
            }
            _ => self.context(decimals)?,
        };
        let Actor { client, tenant, .. } = &*self.actor;
        let (principal, resource) = (uid(&CLIENT, client), uid(&TENANT, tenant));
        let request = Request::new(principal, uid(&ACTION, &self.action), resource, context, None);
        Ok((request.map_err(|error| causes(&error))?, world.around(&self.actor)?))
    }

    fn context(&mut self, decimals: &[Pointer]) -> Result<Context, String> {
        let decimals: Vec<_> = decimals.iter().map(Pointer::steps).collect();
        let parameters = convert(&self.parameters, &decimals)?;
        let now = ("now".into(), self.calendar.at(self.now));
        let pairs = parameters.map(|it| ("parameters".into(), it)).into_iter().chain([now]);
        Context::from_pairs(pairs).map_err(|error| causes(&error))
    }
}

/// Cedar's own reading of JSON would let a caller write `__entity` or `__extn` for a value of
/// its choice. `decimals` has the rest of each way that leads through this value. Null is `None`.
fn convert(value: &Value, decimals: &[&[String]]) -> Result<Option<RestrictedExpression>, String> {
    Ok(Some(match value {
        Value::Null => return Ok(None),
        Value::Bool(flag) => RestrictedExpression::new_bool(*flag),
        Value::Number(it) => number(it, decimals.iter().any(|rest| rest.is_empty())),
        Value::String(text) => RestrictedExpression::new_string(text.clone()),
        Value::Array(items) => {
            let items = items.iter().filter_map(|item| convert(item, decimals).transpose());
            RestrictedExpression::new_set(items.collect::<Result<Vec<_>, _>>()?)
        }
        Value::Object(entries) => {
            let mut fields = Vec::with_capacity(entries.len());
            for (key, value) in entries {
                let ways = decimals.iter().filter_map(|way| way.split_first());
                let below: Vec<_> = ways.filter(|(step, _)| *step == key).map(|it| it.1).collect();
                fields.extend(convert(value, &below)?.map(|value| (key.clone(), value)));
            }
            RestrictedExpression::new_record(fields).map_err(|error| causes(&error))?
        }
    }))
}

/// `5.0` is `5`, or it would slip past `== 5`. Nothing is rounded: what Cedar cannot hold is a
/// string, so that a rule which compares it errs, and one that ignores it is not harmed.
fn number(number: &Number, as_decimal: bool) -> RestrictedExpression {
    let real = number.as_f64().unwrap_or(f64::NAN);
    let exact = (real.fract() == 0.0 && real.abs() < EXACT).then_some(real as i64);
    if let Some(whole) = number.as_i64().or(exact).filter(|_| !as_decimal) {
        return RestrictedExpression::new_long(whole);
    }
    if real.abs() < MAX_DECIMAL {
        let text = real.to_string();
        match text.split_once('.') {
            None => return RestrictedExpression::new_decimal(text + ".0"),
            Some((_, places)) if places.len() <= 4 => {
                return RestrictedExpression::new_decimal(text);
            }
            Some(_) => {}
        }
    }
    RestrictedExpression::new_string(number.to_string())
}

/// The entities of a policy's file.
#[derive(Default)]
pub(super) struct World {
    entities: Entities,
    sha256: Option<String>,
    /// To add a client takes far longer than to judge it.
    by_client: Mutex<HashMap<SmolStr, Arc<Setting>>>,
}

/// The same, with one client among them.
pub(super) struct Setting {
    actor: Arc<Actor>,
    pub entities: Entities,
}

impl World {
    pub fn parse(file: &str, text: &str) -> Result<Self, String> {
        super::hierarchy::check(text).map_err(|why| format!("{file}: {why}"))?;
        let entities = Entities::from_json_str(text, None);
        Ok(Self {
            entities: entities.map_err(|error| format!("{file}: {}", causes(&error)))?,
            sha256: Some(hex::encode(Sha256::digest(text))),
            by_client: Mutex::default(),
        })
    }

    pub fn sha256(&self) -> Option<&str> {
        self.sha256.as_deref()
    }

    fn around(&self, actor: &Arc<Actor>) -> Result<Arc<Setting>, String> {
        let kept = self.by_client.lock().get(&actor.client).cloned();
        // A reload may have given it other roles.
        if let Some(setting) = kept.filter(|kept| kept.actor == *actor) {
            return Ok(setting);
        }
        let entities = self.with_client(actor).map_err(|error| causes(&*error))?;
        let setting = Arc::new(Setting { actor: actor.clone(), entities });
        let mut kept = self.by_client.lock();
        if kept.len() * setting.entities.len() > MAX_KEPT {
            kept.clear();
        }
        kept.insert(actor.client.clone(), setting.clone());
        Ok(setting)
    }

    /// The file may add to a client, and cannot overrule what `auth` says of it.
    fn with_client(&self, actor: &Actor) -> Result<Entities, Box<dyn Error>> {
        let uid = uid(&CLIENT, &actor.client);
        let listed = self.entities.get(&uid).cloned();
        let mut client = listed.unwrap_or_else(|| Entity::with_uid(uid)).to_json_value()?;
        let attributes = &mut client["attrs"];
        attributes["tenant"] = json!(actor.tenant);
        attributes["actor_type"] = json!(actor.actor_type);
        attributes["roles"] = json!(actor.roles);
        attributes["permissions"] = json!(actor.permissions);
        let mut parents = client["parents"].as_array().cloned().unwrap_or_default();
        parents.extend(actor.roles.iter().map(|role| json!({ "type": "Role", "id": role })));
        parents.push(json!({ "type": "Tenant", "id": actor.tenant }));
        client["parents"] = parents.into();
        Ok(self.entities.clone().upsert_entities([Entity::from_json_value(client, None)?], None)?)
    }
}

/// Cedar often leaves what went wrong to an error's source.
fn causes(error: &dyn Error) -> String {
    let chain = std::iter::successors(error.source(), |error| (*error).source());
    chain.map(ToString::to_string).fold(error.to_string(), |all, cause| {
        if all.contains(&cause) { all } else { format!("{all}: {cause}") }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_that_is_kept_follows_the_clock_both_ways() {
        let mut calendar = Calendar::default();
        for (nanos, seconds) in [
            (1_000_000, "00.001"),
            (1_999_999, "00.001"),
            (2_000_000, "00.002"),
            (999_999, "00.000"),
        ] {
            let time = RestrictedExpression::new_datetime(format!("1970-01-01T00:00:{seconds}Z"));
            assert_eq!(calendar.at(nanos), time);
        }
    }
}
