//! Topic filters, and what can be known of a destination's topic before any message.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::message::Template;

/// MQTT gives a string's length in two bytes.
pub(super) const MAX_STRING: usize = u16::MAX as usize;
/// Mosquitto hangs up on a deeper topic, which would then be sent again for ever.
const MAX_LEVELS: usize = 201;
const SHARE: &str = "$share/";

/// An MQTT topic filter, such as "sensors/+/temperature" or "$share/group/sensors/#".
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", rename = "TopicFilter")]
pub(crate) struct Filter {
    text: String,
    /// Where the pattern starts: past `$share/group/`, if that is there.
    start: usize,
}

impl TryFrom<String> for Filter {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_text("this topic filter", &text)?;
        check_depth(&text)?;
        let pattern = match text.strip_prefix(SHARE).map(|rest| rest.split_once('/')) {
            None => text.as_str(),
            Some(Some((group, pattern))) if !group.is_empty() && !group.contains(['+', '#']) => {
                pattern
            }
            Some(_) => return Err("a shared subscription is written `$share/GROUP/FILTER`".into()),
        };
        if pattern.is_empty() {
            return Err("a topic filter cannot be empty; `#` takes every topic".into());
        }
        if pattern.split('/').any(|level| level.len() > 1 && level.contains(['+', '#'])) {
            return Err("a wildcard must be a whole level, as in `a/+/c` or `a/#`".into());
        }
        if pattern.split('/').rev().skip(1).any(|level| level == "#") {
            return Err("`#` must be the last level; `+` stands for any one level".into());
        }
        Ok(Self { start: text.len() - pattern.len(), text })
    }
}

impl Filter {
    /// As it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn matches(&self, topic: &str) -> bool {
        if self.hides(topic) {
            return false;
        }
        let mut levels = topic.split('/');
        for wanted in self.pattern().split('/') {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                (_, Some(level)) if wanted == "+" || wanted == level => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }

    pub(super) fn is_shared(&self) -> bool {
        self.start > 0
    }

    /// Whether a subscription to `other` would add nothing to this one.
    pub(super) fn covers(&self, other: &Self) -> bool {
        if (self.is_shared() && self.group() != other.group()) || self.hides(other.pattern()) {
            return false;
        }
        let mut levels = other.pattern().split('/');
        for wanted in self.pattern().split('/') {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                (_, Some(level)) if level != "#" && (wanted == "+" || wanted == level) => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }

    /// A leading wildcard never matches the broker's own topics.
    fn hides(&self, topic: &str) -> bool {
        topic.starts_with('$') && self.pattern().starts_with(['+', '#'])
    }

    fn group(&self) -> &str {
        &self.text[..self.start]
    }

    fn pattern(&self) -> &str {
        &self.text[self.start..]
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Checks the text of a destination's topic. Its values are checked with each message.
pub(crate) fn check_topic(topic: &Template) -> Result<(), String> {
    if topic.source().is_empty() {
        return Err("a topic cannot be empty".into());
    }
    let text: String = topic.texts().collect();
    if text.contains(['+', '#']) {
        return Err("a topic to publish to cannot hold the wildcards `+` and `#`; \
                    use a value such as `{from}` or `{meta.mqtt.topic*}`"
            .into());
    }
    if topic.source().starts_with(SHARE) {
        return Err("`$share/GROUP/` is for inputs; publish to the topic without it".into());
    }
    check_text("this topic", &text)?;
    check_depth(&text)
}

/// Whether every topic that the template can give matches the filter.
pub(crate) fn loops(topic: &Template, filter: &Filter) -> bool {
    // Only a wildcard matches NUL. A value that spans levels is tried as one level, and as
    // more than the filter has.
    let deep = "\0/".repeat(filter.pattern().split('/').count()) + "\0";
    ["\0", &deep].iter().all(|span| filter.matches(&sample(topic, span)))
}

/// The template with NUL for each value, or `span` where the value may span levels.
fn sample(topic: &Template, span: &str) -> String {
    let mut sample = String::new();
    let mut source = topic.source();
    for text in topic.texts() {
        sample.push_str(text);
        let written = text.len() + text.matches(['{', '}']).count();
        if let Some((value, rest)) = source.get(written..).and_then(|rest| rest.split_once('}')) {
            let spans = value.starts_with("{meta.") && value.ends_with('*');
            sample.push_str(if spans { span } else { "\0" });
            source = rest;
        }
    }
    sample
}

pub(super) fn check_depth(topic: &str) -> Result<(), String> {
    if topic.len() >= MAX_LEVELS && topic.split('/').count() > MAX_LEVELS {
        return Err(format!("a topic has at most {MAX_LEVELS} levels"));
    }
    Ok(())
}

/// Refuses a string that a broker would hang up on.
pub(super) fn check_text(what: &str, text: &str) -> Result<(), String> {
    let is_noncharacter = |c| matches!(c, 0xfdd0..=0xfdef) || c & 0xfffe == 0xfffe;
    if text.len() > MAX_STRING {
        Err(format!("{what} is over {MAX_STRING} bytes"))
    } else if text.chars().any(|c| c.is_control() || is_noncharacter(u32::from(c))) {
        Err(format!("{what} holds NUL or another control character, which MQTT forbids"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connectors::mqtt::properties::model;

    fn filter(text: &str) -> Filter {
        text.to_owned().try_into().unwrap()
    }

    fn template(text: &str) -> Template {
        text.to_owned().try_into().unwrap()
    }

    #[test]
    fn a_bad_filter_is_explained() {
        for (text, why) in [
            ("", "empty"),
            ("a/b#", "whole level"),
            ("a+/b", "whole level"),
            ("a/#/b", "last level"),
            ("a\0", "NUL"),
            ("$share/g", "$share/GROUP/FILTER"),
            ("$share//a", "$share/GROUP/FILTER"),
            ("$share/+/a", "$share/GROUP/FILTER"),
            ("$share/g/", "empty"),
            (&"a".repeat(65_536), "over 65535"),
            (&"/".repeat(201), "201 levels"),
        ] {
            let error = Filter::try_from(text.to_owned()).unwrap_err();
            assert!(error.contains(why), "{text}: {error}");
        }
    }

    #[test]
    fn a_bad_topic_is_explained() {
        for (text, why) in [
            ("", "empty"),
            ("a/+/{id}", "wildcards"),
            ("{id}/#", "wildcards"),
            ("a\0", "NUL"),
            ("$share/g/a", "for inputs"),
        ] {
            assert!(check_topic(&template(text)).unwrap_err().contains(why), "{text}");
        }
        assert_eq!(check_topic(&template("{/a+b#}")), Ok(()));
    }

    #[test]
    fn only_a_certain_loop_is_one() {
        for (topic, pattern, certain) in [
            ("a/b", "a/b", true),
            ("a/b", "$share/g/a/+", true),
            ("a/{from}", "a/+", true),
            ("a/x{/p/q}y/c", "a/+/c", true),
            ("a/{from}", "a/b", false),
            ("{kind}/b", "#", true),
            ("$x/{kind}", "#", false),
            ("a/{meta.mqtt.topic*}", "a/#", true),
            ("a/{meta.mqtt.topic*}", "a/+/#", true),
            ("a/{meta.mqtt.topic*}", "a/+", false),
            ("a/{meta.mqtt.topic*}", "a/+/+/#", false),
            ("{meta.t*}/x", "+/x/#", false),
            ("{from}/x/{meta.t*}", "+/x/#", true),
            ("{{a}}/{/b*}", "{a}/+", true),
            ("{{a}}/{meta.b*}", "{a}/+", false),
        ] {
            assert_eq!(loops(&template(topic), &filter(pattern)), certain, "{topic} {pattern}");
        }
    }

    #[test]
    fn matching_and_covering_agree_with_a_model() {
        const LEVELS: [&str; 5] = ["a", "é", "", "$s", "other"];
        let mut topics: Vec<Vec<&str>> = LEVELS.iter().map(|level| vec![*level]).collect();
        for at in 0..5 + 25 + 125 {
            let parent = topics[at].clone();
            topics.extend(LEVELS.map(|level| [parent.as_slice(), &[level]].concat()));
        }
        let mut random = fastrand::Rng::with_seed(7);
        let mut pattern = || loop {
            let mut levels: Vec<_> = (0..random.usize(..4))
                .map(|_| ["a", "é", "", "$s", "+", "+"][random.usize(..6)])
                .collect();
            levels.extend(random.bool().then_some("#"));
            if !levels.join("/").is_empty() {
                break levels;
            }
        };
        let mut covered = 0;
        for _ in 0..300 {
            let (one, two) = (pattern(), pattern());
            let (wide, narrow) = (filter(&one.join("/")), filter(&two.join("/")));
            let shared = filter(&format!("$share/g/{wide}"));
            let covers = wide.covers(&narrow);
            covered += usize::from(covers);
            for levels in &topics {
                let (topic, expected) = (levels.join("/"), model(&one, levels, true));
                assert_eq!(wide.matches(&topic), expected, "{wide} {topic}");
                assert_eq!(shared.matches(&topic), expected, "{shared} {topic}");
                assert!(expected || !covers || !model(&two, levels, true), "{wide} {narrow}");
            }
            assert!(wide.covers(&shared) && shared.covers(&shared) && !shared.covers(&wide));
        }
        assert!(covered > 30, "{covered}");
    }
}
