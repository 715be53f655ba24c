//! The answer to a message.

use super::Message;

impl Message {
    /// A new message for this one's sender, marked as its reply.
    #[must_use]
    pub fn reply(&self, kind: &str, payload: impl Into<Vec<u8>>) -> Self {
        Self::new(kind, payload).with_to_id(self.from_id()).with_in_reply_to(self.id())
    }
}
