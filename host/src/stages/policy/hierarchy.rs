//! Bounds the parents in a file of entities. Cedar recurses through them, and then keeps every
//! ancestor of every entity.

use std::collections::HashMap;

use cedar_policy::{Entity, EntityUid};
use serde_json::Value;

use crate::message::parse_json;

const MAX_DEPTH: usize = 100;
/// From all entities to all their ancestors.
const MAX_LINKS: usize = 4_000_000;

/// Any other fault of an entity is left for Cedar to explain.
pub(super) fn check(text: &str) -> Result<(), String> {
    let Value::Array(items) = parse_json(text)? else { return Ok(()) };
    let entities = items.into_iter().filter_map(|item| Entity::from_json_value(item, None).ok());
    let mut numbers = HashMap::<EntityUid, usize>::new();
    let mut number = |uid| {
        let next = numbers.len();
        *numbers.entry(uid).or_insert(next)
    };
    let entities: Vec<(_, _, Vec<_>)> = entities
        .map(Entity::into_inner)
        .map(|(uid, _, above)| {
            (uid.clone(), number(uid), above.into_iter().map(&mut number).collect())
        })
        .collect();
    let mut parents = vec![Vec::<usize>::new(); numbers.len()];
    for (_, own, above) in &entities {
        parents[*own].extend(above);
    }
    let mut links = 0;
    for (uid, own, _) in &entities {
        let (mut level, mut depth) = (vec![*own], 0);
        while !level.is_empty() {
            links += level.iter().map(|entity| parents[*entity].len()).sum::<usize>();
            if depth > MAX_DEPTH {
                return Err(format!(
                    "the parents of `{uid}` go over {MAX_DEPTH} levels up, or form a cycle"
                ));
            } else if links > MAX_LINKS {
                return Err(format!("its entities have over {MAX_LINKS} ancestors together"));
            }
            level = level.iter().flat_map(|entity| &parents[*entity]).copied().collect();
            level.sort_unstable();
            level.dedup();
            depth += 1;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn checked(
        entities: impl Iterator<Item = (usize, std::ops::Range<usize>)>,
    ) -> Result<(), String> {
        let uid = |number: usize| json!({ "type": "E", "id": number.to_string() });
        let entities = entities.map(|(own, parents)| {
            json!({ "uid": uid(own), "attrs": {}, "parents": Value::from_iter(parents.map(uid)) })
        });
        check(&Value::from_iter(entities).to_string())
    }

    #[test]
    fn a_hierarchy_is_bounded_in_depth_and_in_breadth() {
        let chain = |links| checked((0..links).map(|at| (at, at + 1..at + 2)));
        assert_eq!(chain(100), Ok(()));
        assert!(chain(101).unwrap_err().contains(r#"`E::"0"` go over 100 levels"#));
        assert!(checked([(0, 1..2), (1, 0..1)].into_iter()).unwrap_err().contains("cycle"));
        let below_one = (1..2000).map(|at| (at, 0..1));
        let hourglass = checked(below_one.chain([(0, 2000..4001)]));
        assert!(hourglass.unwrap_err().contains("over 4000000 ancestors"));
    }
}
