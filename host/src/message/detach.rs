//! A copy of a message for those who may hold it long.

use bytes::Bytes;

use super::Message;

/// A longer payload fills much of any buffer that it was read into.
const MAX_COPIED: usize = 32 << 10;

impl Message {
    /// It holds about its weight. A short payload may be a slice of an input's buffer, and would
    /// keep all of that alive, unseen by any bound.
    pub(crate) fn detached(&self) -> Self {
        let mut copy = self.clone();
        if self.payload().len() <= MAX_COPIED {
            let fields = copy.edit_local();
            (fields.payload, fields.original) = (Bytes::copy_from_slice(self.payload()), None);
        }
        copy
    }
}
