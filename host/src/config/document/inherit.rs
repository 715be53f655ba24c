//! Settings for which `[node]` has the default.

use serde::de::DeserializeOwned;

use super::Spot;

impl Spot<'_> {
    /// What `[node]` says under `key`. A problem with it is reported where `[node]` is read.
    pub fn of_node<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        self.document.root().get("node")?.get(key).filter(Spot::is_sound)?.read()
    }
}
