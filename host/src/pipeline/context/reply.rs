//! Lets a stage answer the message in hand.

use super::Context;

impl Context<'_> {
    /// Turns the message in hand into its own reply: sets its kind and payload, addresses it to
    /// its sender, and sets `in-reply-to`. In an emit pipeline, the stage goes before `id`.
    pub fn set_reply(&mut self, kind: &str, payload: impl Into<Vec<u8>>) {
        let reply = self.reply(kind, []);
        self.set_kind(kind);
        self.set_payload(payload);
        self.set_to_id(reply.to_id());
        self.set_in_reply_to(reply.in_reply_to());
    }
}
