//! Signatures, alone and as a tree.
//!
//! Signing is lazy. A message joins an open tree, and the tree is signed when a signature
//! of any of its messages is first needed. That is when the run is sent or stored, so a
//! run shares signatures and nobody ever waits for a tree to fill.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::hash::{self, Hash};
use super::{Message, SecretKey};

const DOMAIN: &[u8] = b"stagehost/envelope/1\0";
pub(super) const STEP: usize = 33;
pub(super) const MAX_STEPS: usize = 16;
const SIBLING_ON_LEFT: u8 = 0;
pub(super) const SIBLING_ON_RIGHT: u8 = 1;

/// Steps of a side byte and a sibling's hash. A tree of 64 needs no allocation.
pub(super) type Proof = SmallVec<[u8; 6 * STEP]>;

#[derive(Clone)]
pub(super) enum Seal {
    Given(Arc<Given>),
    Leaf(Arc<Tree>, usize),
}

/// The signature that an envelope came with. An edit takes it off, so it stands for one content.
pub(super) struct Given {
    pub signature: [u8; 64],
    pub proof: Proof,
    /// A key that it has been checked against, and whether that one made it.
    pub checked: OnceLock<([u8; 32], bool)>,
}

impl Given {
    pub fn new(signature: [u8; 64], proof: Proof) -> Self {
        Self { signature, proof, checked: OnceLock::new() }
    }
}

impl Seal {
    pub fn signature(&self) -> &[u8; 64] {
        match self {
            Self::Given(given) => &given.signature,
            Self::Leaf(tree, _) => &tree.signed().signature,
        }
    }

    pub fn proof(&self) -> Proof {
        match self {
            Self::Given(given) => given.proof.clone(),
            Self::Leaf(tree, index) => tree.signed().proof(*index),
        }
    }
}

pub(super) struct Tree {
    key: Arc<SecretKey>,
    /// `None` once signing has begun.
    leaves: Mutex<Option<Vec<Hash>>>,
    signed: OnceLock<SignedTree>,
}

struct SignedTree {
    /// From the leaves up to, but not including, the root.
    levels: Vec<Vec<Hash>>,
    signature: [u8; 64],
}

impl Tree {
    fn join(&self, leaf: Hash, capacity: usize) -> Option<usize> {
        let mut leaves = self.leaves.lock();
        let leaves = leaves.as_mut().filter(|leaves| leaves.len() < capacity)?;
        leaves.push(leaf);
        Some(leaves.len() - 1)
    }

    fn signed(&self) -> &SignedTree {
        self.signed.get_or_init(|| {
            let mut level = self.leaves.lock().take().expect("a tree is signed once");
            let mut levels = Vec::new();
            while level.len() > 1 {
                let above = level.chunks(2).map(|pair| match pair {
                    [left, right] => hash::node(left, right),
                    odd => odd[0],
                });
                let above = above.collect();
                levels.push(std::mem::replace(&mut level, above));
            }
            SignedTree { levels, signature: self.key.sign(&signed_bytes(&level[0])) }
        })
    }
}

impl SignedTree {
    fn proof(&self, mut index: usize) -> Proof {
        let mut proof = Proof::new();
        for level in &self.levels {
            if let Some(sibling) = level.get(index ^ 1) {
                proof.push(if index & 1 == 1 { SIBLING_ON_LEFT } else { SIBLING_ON_RIGHT });
                proof.extend_from_slice(sibling);
            }
            index /= 2;
        }
        proof
    }
}

pub(super) fn signed_bytes(root: &Hash) -> Vec<u8> {
    [DOMAIN, root].concat()
}

impl Message {
    /// The Ed25519 signature, if it is signed.
    pub fn signature(&self) -> Option<[u8; 64]> {
        self.0.seal.as_ref().map(|seal| *seal.signature())
    }

    /// The bytes that its signature must sign, for a check of your own.
    pub fn signed_bytes(&self) -> Vec<u8> {
        signed_bytes(&self.root())
    }

    pub(super) fn root(&self) -> Hash {
        self.climb(|_, left, right| hash::node(left, right))
    }

    /// From its leaf to the root. `node` is given the level, and the two hashes to join there.
    pub(super) fn climb(&self, mut node: impl FnMut(usize, &Hash, &Hash) -> Hash) -> Hash {
        let mut climb = |proof: &[u8]| {
            let steps = proof.as_chunks::<STEP>().0.iter().enumerate();
            steps.fold(self.leaf(), |hash, (level, [side, sibling @ ..])| match *side {
                SIBLING_ON_LEFT => node(level, sibling, &hash),
                _ => node(level, &hash, sibling),
            })
        };
        match &self.0.seal {
            Some(Seal::Given(given)) => climb(&given.proof),
            other => climb(&other.as_ref().map(Seal::proof).unwrap_or_default()),
        }
    }
}

/// Signs messages, up to `batch` of them with one signature.
pub(crate) struct Signer {
    key: Arc<SecretKey>,
    batch: usize,
    /// The newest tree of each recipient: different recipients never share one.
    open: HashMap<Option<SmolStr>, Arc<Tree>>,
}

impl Signer {
    const MAX_OPEN_TREES: usize = 1024;

    pub fn new(key: Arc<SecretKey>, batch: usize) -> Self {
        Self { key, batch, open: HashMap::default() }
    }

    pub fn sign(&mut self, message: &mut Message) {
        let leaf = message.leaf();
        let recipient = &message.0.to_id;
        let joined = self.open.get(recipient).and_then(|tree| {
            tree.join(leaf, self.batch).map(|index| Seal::Leaf(tree.clone(), index))
        });
        let seal = joined.unwrap_or_else(|| {
            if self.open.len() >= Self::MAX_OPEN_TREES {
                self.open.clear();
            }
            let tree = Arc::new(Tree {
                key: self.key.clone(),
                leaves: Mutex::new(Some(vec![leaf])),
                signed: OnceLock::new(),
            });
            self.open.insert(recipient.clone(), tree.clone());
            Seal::Leaf(tree, 0)
        });
        message.edit_local().seal = Some(seal);
    }
}
