//! A publisher's signature, carried as the last section of the file that it signs.
//!
//! The section has a fixed length, so it is found and checked without parsing the file.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use wasmparser::BinaryReader;

use super::{LoadError, binary};
use crate::message::{PublicKey, SecretKey};
use crate::settings::Sha256Hex;

/// A custom section's id, its size, and its name with the length of that.
const HEADER: &[u8; 22] = b"\x00\x74\x13stagehost-signature";
/// The header, a public key and a signature.
const SECTION: usize = HEADER.len() + 32 + 64;
/// Keeps a signature on a stage from meaning anything else, and the reverse.
const DOMAIN: &[u8] = b"stagehost stage signature 1\0";
/// The magic number and the version.
const PREAMBLE: usize = 8;

/// The bytes of a stage's file. They cannot change, so what is checked is what is compiled.
#[derive(Clone)]
pub(crate) struct StageFile {
    pub bytes: Arc<Vec<u8>>,
    pub sha256: Sha256Hex,
    /// Of all that comes before the place of a signature.
    signed_sha256: [u8; 32],
}

/// Each reads on from the name of the file and a colon.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Untrusted {
    #[error(
        "it is unsigned, and this node has `publishers`; \
         sign it with `stagehost sign FILE --key KEYFILE`"
    )]
    Unsigned,
    #[error(
        "it is signed by an unknown key, {0}; \
         have a publisher sign it, or add that key to `publishers`"
    )]
    UnknownKey(String),
    #[error("it was altered after it was signed; get it again from its publisher")]
    Altered,
}

impl StageFile {
    /// One pass gives both hashes.
    pub fn new(bytes: Vec<u8>) -> Self {
        let (signed, rest) = bytes.split_at(bytes.len().saturating_sub(SECTION));
        let hash = Sha256::new_with_prefix(signed);
        let signed_sha256 = hash.clone().finalize().into();
        let sha256 = Sha256Hex(hash.chain_update(rest).finalize().into());
        Self { bytes: bytes.into(), sha256, signed_sha256 }
    }

    pub fn verify(&self, publishers: &[PublicKey]) -> Result<(), Untrusted> {
        let Some((key, signature)) = self.signature() else {
            let displaced = memchr::memmem::find(&self.bytes, HEADER).is_some();
            return Err(if displaced { Untrusted::Altered } else { Untrusted::Unsigned });
        };
        // The signature first, so that an error never names a key which did not sign.
        let key = PublicKey::from_bytes(key).map_err(|_| Untrusted::Altered)?;
        if !key.verifies(&statement(&self.signed_sha256), signature) {
            Err(Untrusted::Altered)
        } else if !publishers.contains(&key) {
            Err(Untrusted::UnknownKey(key.to_string()))
        } else {
            Ok(())
        }
    }

    fn signature(&self) -> Option<(&[u8], &[u8; 64])> {
        self.bytes.last_chunk::<SECTION>()?.strip_prefix(HEADER)?.split_last_chunk()
    }

    /// The same WebAssembly, with the signature of `key` in place of any that it had.
    pub fn signed(&self, key: &SecretKey) -> Result<Self, LoadError> {
        binary::recognise(&self.bytes)?;
        binary::validate(&self.bytes)?;
        let mut bytes = without_signatures(&self.bytes)?;
        let signature = key.sign(&statement(&Sha256::digest(&bytes).into()));
        bytes.extend([&HEADER[..], key.public().as_bytes(), &signature].concat());
        binary::recognise(&bytes)?;
        Ok(Self::new(bytes))
    }
}

fn statement(sha256: &[u8; 32]) -> Vec<u8> {
    [DOMAIN, sha256].concat()
}

/// A tool may have added sections after a signature, so every outermost one is looked at.
fn without_signatures(bytes: &[u8]) -> Result<Vec<u8>, LoadError> {
    let mut kept = Vec::with_capacity(bytes.len() + SECTION);
    let mut reader = BinaryReader::new(bytes, 0);
    kept.extend(reader.read_bytes(PREAMBLE)?);
    while !reader.eof() {
        let start = reader.current_position();
        reader.read_u8()?;
        reader.read_reader()?;
        let section = &bytes[start..reader.current_position()];
        if !section.starts_with(HEADER) {
            kept.extend(section);
        }
    }
    Ok(kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MODULE: &[u8] = b"\0asm\x01\0\0\0\x00\x03\x01ab";

    fn signed(bytes: &[u8], seed: u8) -> StageFile {
        StageFile::new(bytes.into()).signed(&SecretKey::from_seed([seed; 32])).unwrap()
    }

    #[test]
    fn no_changed_bit_and_no_cut_goes_unnoticed() {
        let (file, publishers) = (signed(MODULE, 1), [SecretKey::from_seed([1; 32]).public()]);
        assert_eq!(file.verify(&publishers), Ok(()));
        for at in 0..file.bytes.len() {
            let mut bytes = file.bytes.to_vec();
            assert!(StageFile::new(bytes[..at].into()).verify(&publishers).is_err());
            bytes[at] ^= 1 << (at % 8);
            let in_header = (MODULE.len()..MODULE.len() + HEADER.len()).contains(&at);
            let expected = if in_header { Untrusted::Unsigned } else { Untrusted::Altered };
            assert_eq!(StageFile::new(bytes).verify(&publishers), Err(expected), "byte {at}");
        }
    }

    #[test]
    fn signing_again_removes_a_signature_wherever_it_stands() {
        let added = b"\x00\x03\x01cd";
        let extended = [&signed(MODULE, 1).bytes[..], added].concat();
        assert_eq!(signed(&extended, 2).bytes, signed(&[MODULE, added].concat(), 2).bytes);
    }
}
