//! `content-key`: says which messages count as the same content.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::message::Template;
use crate::pipeline::{Context, Failure, Reason, Stage, Verdict};

/// A template, such as "{/device}:{/seq}".
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "ContentKey")]
pub(crate) struct Settings(Template);

impl Build for Settings {
    fn build(&self, _: &mut dyn Site) -> Built {
        built(ContentKey(Arc::new(self.0.clone())))
    }
}

struct ContentKey(Arc<Template>);

impl Stage for ContentKey {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let derived = cx.trusted().0.derive_content_key(&self.0);
        derived.map_err(|why| Failure::new(Reason::BadTemplate, why)).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Harness, Message};

    #[test]
    fn a_missing_value_fails_the_message() {
        let mut stage =
            Harness::new(ContentKey(Arc::new("{/d}:{/n}".to_owned().try_into().unwrap())));
        let keyed = stage.process(Message::new("k", r#"{"d":"a b","n":1.0}"#));
        assert_eq!(keyed.message.content_key(), Some("a%20b:1.0"));
        assert_eq!(stage.process(Message::new("k", "{}")).verdict.reason(), Some("bad_template"));
    }
}
