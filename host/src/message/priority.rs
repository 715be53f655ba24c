//! How urgent a message is.

use schemars::JsonSchema;
use serde::Deserialize;

use super::Message;

/// The order in which a full queue serves messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Priority {
    Low,
    #[default]
    Normal,
    High,
    Critical,
}

impl Priority {
    /// The metadata that holds it.
    pub const META: &str = "priority";
    pub const ALL: [Self; 4] = [Self::Low, Self::Normal, Self::High, Self::Critical];

    pub fn as_str(self) -> &'static str {
        ["low", "normal", "high", "critical"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|priority| priority.as_str() == name)
    }
}

impl Message {
    #[inline]
    pub(crate) fn priority(&self) -> Option<Priority> {
        Priority::named(self.meta(Priority::META)?)
    }
}
