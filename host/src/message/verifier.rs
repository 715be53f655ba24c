//! Checks signatures.

use foldhash::HashSet;

use super::hash::{self, Hash};
use super::seal::{Given, MAX_STEPS, STEP, Seal, signed_bytes};
use super::{Message, PublicKey};

/// Does the curve arithmetic once for each tree.
#[derive(Default)]
pub(crate) struct Verifier {
    checked: HashSet<([u8; 32], Hash, [u8; 64])>,
    /// The last two hashes that were joined at each level, and the result. Neighbours in a
    /// tree share most of their way to its root.
    nodes: [Option<[Hash; 3]>; MAX_STEPS],
}

impl Verifier {
    const MAX_CHECKED: usize = 4096;

    /// Whether the id matches the content, and one of `keys` signed the message.
    pub fn accepts(&mut self, message: &Message, keys: &[PublicKey]) -> bool {
        self.accepts_or_helps(message, keys, || false)
    }

    /// The same. While another thread may be checking it, this one calls `meanwhile`, until
    /// that has nothing to do.
    pub fn accepts_or_helps(
        &mut self,
        message: &Message,
        keys: &[PublicKey],
        mut meanwhile: impl FnMut() -> bool,
    ) -> bool {
        let Some(signature) = message.signature() else { return false };
        if !message.id_matches_content() {
            return false;
        }
        let root = message.climb(|level, left, right| match &mut self.nodes[level] {
            Some(node) if (&node[0], &node[1]) == (left, right) => node[2],
            other => other.insert([*left, *right, hash::node(left, right)])[2],
        });
        let entry = |key: &PublicKey| (*key.as_bytes(), root, signature);
        if keys.iter().any(|key| self.checked.contains(&entry(key))) {
            return true;
        }
        while message.given().is_some_and(|given| given.checked.get().is_none()) && meanwhile() {}
        let Some(key) = message.signer_among(keys, || root) else { return false };
        if self.checked.len() >= Self::MAX_CHECKED {
            self.checked.clear();
        }
        self.checked.insert(entry(key));
        true
    }
}

impl Message {
    /// The signature that it came with, if that is of a tree of at most 2 to the power `steps`.
    pub(crate) fn signature_of_few(&self, steps: usize) -> Option<&[u8; 64]> {
        let given = self.given().filter(|given| given.proof.len() <= steps * STEP);
        given.map(|given| &given.signature)
    }

    /// Does the curve arithmetic now, on any thread, for a `Verifier` to find done.
    pub(crate) fn check_ahead(&self, keys: &[PublicKey]) {
        self.signer_among(keys, || self.root());
    }

    fn given(&self) -> Option<&Given> {
        if let Some(Seal::Given(given)) = &self.0.seal { Some(given) } else { None }
    }

    fn signer_among<'k>(
        &self,
        keys: &'k [PublicKey],
        root: impl Fn() -> Hash,
    ) -> Option<&'k PublicKey> {
        let signature = self.signature()?;
        let signed_by = |key: &PublicKey| key.verifies(&signed_bytes(&root()), &signature);
        let first = keys.first()?;
        let known = self.given().map(|given| {
            given.checked.get_or_init(|| {
                let signer = keys.iter().find(|key| signed_by(key));
                (*signer.unwrap_or(first).as_bytes(), signer.is_some())
            })
        });
        let is_known = |key: &&PublicKey| known.is_some_and(|(known, _)| known == key.as_bytes());
        let signer =
            keys.iter().find(is_known).filter(|_| known.is_some_and(|(_, signed)| *signed));
        // It may have been checked for another pipeline, which knows other keys.
        signer.or_else(|| keys.iter().filter(|key| !is_known(key)).find(|key| signed_by(key)))
    }
}
