//! The hashes of envelope format 1.

use sha2::{Digest, Sha256};

use super::{Id, Message};

pub(super) type Hash = [u8; 32];

impl Message {
    pub(super) fn digest(&self) -> &Hash {
        self.0.digest.get_or_init(|| {
            let mut hash = Sha256::new();
            frame(&mut hash, self.kind().as_bytes());
            frame(&mut hash, self.from_id().as_bytes());
            hash.update(self.timestamp().to_be_bytes());
            frame(&mut hash, self.payload());
            hash.finalize().into()
        })
    }

    pub(super) fn content_id(&self) -> Id {
        Id(*self.digest().first_chunk().expect("half of a hash"))
    }

    pub(super) fn leaf(&self) -> Hash {
        let mut hash = Sha256::new();
        hash.update([0]);
        hash.update(self.digest());
        hash.update(self.version().to_be_bytes());
        for field in [self.to_id(), self.content_key(), self.in_reply_to()] {
            frame(&mut hash, field.unwrap_or_default().as_bytes());
        }
        for (name, value) in self.headers() {
            frame(&mut hash, name.as_bytes());
            frame(&mut hash, value.as_bytes());
        }
        hash.finalize().into()
    }
}

pub(super) fn node(left: &[u8], right: &[u8]) -> Hash {
    Sha256::new().chain_update([1]).chain_update(left).chain_update(right).finalize().into()
}

/// The limit on `max-message` keeps every length within a u32.
fn frame(hash: &mut Sha256, bytes: &[u8]) {
    hash.update((bytes.len() as u32).to_be_bytes());
    hash.update(bytes);
}
