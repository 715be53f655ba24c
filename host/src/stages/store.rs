//! `store`: keeps the message in the ledger.

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::pipeline::{Context, Key, Space, Stage, Verdict, Write};
use crate::settings::Within;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
#[schemars(rename = "Store")]
pub(crate) struct Settings {
    /// When the ledger is full, 4 is pruned first, and 0 never.
    priority: Within<0, 4>,
    /// Drops a message while another with its content key is stored.
    pub once_per_content_key: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { priority: Within(2), once_per_content_key: false }
    }
}

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        let space = || site.ledger().stored_space(&site.env().pipeline, site.stage());
        let once = self.once_per_content_key.then(space).transpose().map_err(|e| e.to_string())?;
        built(Store { priority: self.priority.0 as u8, once })
    }
}

struct Store {
    priority: u8,
    once: Option<Space>,
}

impl Stage for Store {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let once = self.once.zip(cx.content_key().map(|key| Key::from(key.as_bytes())));
        if let Some((space, key)) = once.clone() {
            if cx.read(space, &key).is_some() {
                return Verdict::drop("content_exists");
            }
            cx.write(Write { space, key, value: Some(Bytes::new()), expires: None });
        }
        cx.keep(self.priority, once.map(|(space, _)| space));
        Verdict::Continue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Harness, Message};

    #[test]
    fn once_per_content_key_passes_messages_with_no_key() {
        let mut stage = Harness::new(Store { priority: 2, once: Some(Space(1)) });
        let verdicts = ["a", "b", "a", "", ""]
            .map(|key| stage.process(Message::new("k", "").with_content_key(key)).verdict);
        assert_eq!(
            verdicts.each_ref().map(Verdict::reason),
            [None, None, Some("content_exists"), None, None]
        );
    }
}
