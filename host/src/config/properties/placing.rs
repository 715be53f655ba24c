//! The model of placing is a tree: each stage has those before it, itself or its stand-in, and
//! those after it, all in the order of the file.

use proptest::{collection::vec, option, prelude::*, sample::Index};

use crate::Config;
use crate::properties::seeded::holds_for;

const BASES: [(&str, &[&str]); 3] = [
    ("plain", &["notify"]),
    ("emit", &["id", "content-key", "sign", "store", "gossip", "transport", "notify"]),
    ("receive", &["verify", "dedupe", "rate-limit", "filter", "store", "gossip", "notify"]),
];
/// From docs/config.md: the first of each row must come before the others.
const ORDER: [(&str, &[&str]); 4] = [
    ("id", &["sign"]),
    ("content-key", &["sign"]),
    ("sign", &["gossip", "transport"]),
    ("verify", &["dedupe", "store", "gossip", "transport", "notify"]),
];

#[derive(Debug)]
struct Entry {
    /// That of a built-in makes it a move.
    name: String,
    how: &'static str,
    anchor: String,
}

#[derive(Debug)]
struct Pipeline {
    base: (&'static str, &'static [&'static str]),
    entries: Vec<Entry>,
    remove: Option<String>,
}

/// A stage's name, and the built-in that it is or stands in for.
type Placed<'p> = (&'p str, Option<&'p str>);

impl Pipeline {
    fn text(&self) -> String {
        let entries = self.entries.iter().map(|Entry { name, how, anchor }| {
            let wasm = if self.role(name).is_some() { "" } else { ", wasm = 's.wasm'" };
            match (self.base.0, *how, anchor.as_str()) {
                ("plain", "before", "notify") if name.as_str() < "s3" => {
                    format!("{{ name = '{name}'{wasm} }}")
                }
                _ => format!("{{ name = '{name}', {how} = '{anchor}'{wasm} }}"),
            }
        });
        let (entries, remove) = (Vec::from_iter(entries).join(",\n"), self.remove.as_slice());
        format!(
            "node.name = 'n'\n[pipelines.p]\nbase = '{}'\nremove = {remove:?}\nstages = [{entries}]",
            self.base.0
        )
    }

    fn role(&self, name: &str) -> Option<&'static str> {
        self.base.1.iter().copied().find(|builtin| *builtin == name)
    }

    /// Counts the entries that it reaches in `used`.
    fn around<'p>(&'p self, (name, role): Placed<'p>, used: &mut usize) -> Option<Vec<Placed<'p>>> {
        let at = |how| self.entries.iter().filter(move |it| it.how == how && it.anchor == name);
        let mut place = |entry: &'p Entry, inherited| {
            *used += 1;
            self.around((&entry.name, self.role(&entry.name).or(inherited)), used)
        };
        let mut all = Vec::new();
        for entry in at("before") {
            all.extend(place(entry, None)?);
        }
        match (&Vec::from_iter(at("replace"))[..], role) {
            ([], _) => all.push((name, role)),
            ([_, _, ..], _) | (_, Some("id" | "sign")) => return None,
            ([entry], Some("verify" | "dedupe")) if self.role(&entry.name).is_some() => {
                return None;
            }
            ([entry], _) => all.extend(place(entry, role)?),
        }
        for entry in at("after") {
            all.extend(place(entry, None)?);
        }
        Some(all)
    }

    /// `None` if it must be refused.
    fn model(&self) -> Option<Vec<&str>> {
        let named = |name: &str| self.entries.iter().filter(|entry| entry.name == name).count();
        self.entries.iter().all(|entry| named(&entry.name) == 1).then_some(())?;
        let (mut all, mut used) = (Vec::new(), 0);
        for builtin in self.base.1.iter().filter(|builtin| named(builtin) == 0) {
            all.extend(self.around((builtin, Some(builtin)), &mut used)?);
        }
        (used == self.entries.len()).then_some(())?;
        if let Some(name) = &self.remove {
            let (_, role) = all.remove(all.iter().position(|(other, _)| other == name)?);
            (!matches!(role, Some("id" | "sign" | "verify" | "dedupe"))).then_some(())?;
        }
        let at = |role| all.iter().position(|(_, other)| *other == Some(role));
        let is_safe = |(first, others): &(&'static str, &[&'static str])| {
            others.iter().filter_map(|other| at(other)).all(|other| at(first) < Some(other))
        };
        ORDER.iter().all(is_safe).then(|| all.iter().map(|(name, _)| *name).collect())
    }
}

fn pipelines() -> impl Strategy<Value = Pipeline> {
    let how = prop::sample::select(&["before", "before", "after", "after", "replace"][..]);
    let entry = (option::weighted(0.15, any::<Index>()), how, any::<Index>());
    (0..3usize, vec(entry, 1..7), option::weighted(0.2, any::<Index>())).prop_map(
        |(base, entries, remove)| {
            let base = BASES[base];
            let name = |(at, (moved, ..)): (usize, &(Option<Index>, _, _))| {
                moved.map_or(format!("s{at}"), |moved| (*moved.get(base.1)).into())
            };
            let mut names: Vec<String> = entries.iter().enumerate().map(name).collect();
            names.extend(base.1.iter().map(|it| (*it).into()));
            let entries = entries.iter().zip(&names).map(|((_, how, anchor), name)| Entry {
                name: name.clone(),
                how,
                anchor: anchor.get(&names).clone(),
            });
            Pipeline {
                base,
                entries: entries.collect(),
                remove: remove.map(|it| it.get(&names).clone()),
            }
        },
    )
}

#[test]
fn stages_stand_where_the_model_puts_them_or_the_config_is_refused() {
    holds_for(3000, pipelines(), |pipeline| {
        let (text, expected) = (pipeline.text(), pipeline.model());
        let config = Config::parse(&text, "");
        let order = config.as_ref().map(|it| Vec::from_iter(it.plan.pipelines[0].stages.names()));
        assert_eq!(order.as_ref().ok(), expected.as_ref(), "{text}\n{order:?}");
        expected.is_some()
    });
}
