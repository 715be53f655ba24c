//! A `.creds` file, against a server that trusts an operator's JWTs.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

use super::security::{assert_refused, assert_works};
use crate::support::Project;
use crate::support::nats::Nats;

/// The letter that a key's text starts with, as its number in base 32.
const OPERATOR: u8 = 14;
const ACCOUNT: u8 = 0;
const USER: u8 = 20;
const SEED: u8 = 18;

struct Nkey(u8, SigningKey);

impl Nkey {
    fn new(role: u8, seed: u8) -> Self {
        Self(role, SigningKey::from_bytes(&[seed; 32]))
    }

    fn public(&self) -> String {
        encode(&[self.0 << 3], self.1.verifying_key().as_bytes())
    }

    fn vouch_for(&self, subject: &Self, mut claims: Value) -> String {
        claims["version"] = 2.into();
        let parts = [
            json!({ "typ": "JWT", "alg": "ed25519-nkey" }),
            json!({ "iat": 1, "iss": self.public(), "sub": subject.public(), "nats": claims }),
        ];
        let text = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        format!("{text}.{}", URL_SAFE_NO_PAD.encode(self.1.sign(text.as_bytes()).to_bytes()))
    }

    fn credentials_for(&self, user: &Self) -> String {
        let jwt =
            self.vouch_for(user, json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 }));
        let seed = encode(&[(SEED << 3) | (user.0 >> 2), user.0 << 6], user.1.as_bytes());
        let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------");
        [block("NATS USER JWT", jwt), block("USER NKEY SEED", seed)].join("\n\n")
    }
}

/// Base 32, with a CRC-16 at the end.
fn encode(prefix: &[u8], key: &[u8]) -> String {
    let mut bytes = [prefix, key].concat();
    let shift = |crc: u16, _| (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
    let crc = bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift));
    bytes.extend(crc.to_le_bytes());
    let bit = |at: usize| bytes.get(at / 8).map_or(0, |byte| (byte >> (7 - at % 8)) & 1);
    let digit = |start| (start..start + 5).fold(0, |digit, at| (digit << 1) | usize::from(bit(at)));
    let digits = (0..bytes.len() * 8).step_by(5).map(digit);
    digits.map(|digit| char::from(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[digit])).collect()
}

#[test]
fn a_user_of_a_known_account_gets_in() {
    let (operator, user) = (Nkey::new(OPERATOR, 1), Nkey::new(USER, 2));
    let [system, known, unknown] = [3, 4, 5].map(|seed| Nkey::new(ACCOUNT, seed));
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "conn": -1,
        "disk_storage": -1, "streams": -1, "consumer": -1,
    });
    let nats = Nats::with_config(&format!(
        "operator: {:?}\nsystem_account: {system:?}\nresolver: MEMORY\n\
         resolver_preload: {{ {system}: {:?}, {}: {:?} }}",
        operator.vouch_for(&operator, json!({ "type": "operator" })),
        operator.vouch_for(&system, json!({ "type": "account" })),
        known.public(),
        operator.vouch_for(&known, json!({ "type": "account", "limits": limits })),
        system = system.public(),
    ));
    let (project, settings) = (Project::empty(), "credentials = 'user.creds'");
    project.write("user.creds", unknown.credentials_for(&user));
    assert_refused(&project, &nats.url(), settings, "refused the login");
    project.write("user.creds", known.credentials_for(&user));
    assert_works(&project, &nats.url(), settings);
}
