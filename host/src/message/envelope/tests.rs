use std::sync::Arc;

use serde_json::{Value, json};

use super::EnvelopeError;
use crate::message::{Message, SecretKey, Signer, Verifier};

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../../tests/vectors/envelope.json")).unwrap()
}

fn key() -> Arc<SecretKey> {
    let seed = hex::decode(vectors()["seed_hex"].as_str().unwrap()).unwrap();
    Arc::new(SecretKey::from_seed(seed.try_into().unwrap()))
}

fn decode(envelope: &Value) -> Result<Message, EnvelopeError> {
    Message::from_envelope(envelope.to_string().as_bytes())
}

fn encode(message: &Message) -> Value {
    serde_json::from_slice(&message.to_envelope()).unwrap()
}

fn valid_envelopes() -> Vec<Value> {
    vectors()["valid"].as_array().unwrap().iter().map(|case| case["envelope"].clone()).collect()
}

#[test]
fn valid_vectors_hash_verify_and_are_written_back() {
    assert_eq!(key().public().to_string(), vectors()["public_key"]);
    for case in vectors()["valid"].as_array().unwrap() {
        let message = decode(&case["envelope"]).unwrap();
        assert_eq!(hex::encode(message.digest()), case["digest"]);
        assert_eq!(hex::encode(message.leaf()), case["leaf"]);
        assert_eq!(hex::encode(message.root()), case["root"]);
        assert!(Verifier::default().accepts(&message, &[key().public()]));
        assert_eq!(encode(&message), case["envelope"]);
    }
}

#[test]
fn invalid_vectors_are_refused_even_after_their_originals_passed() {
    let mut verifier = Verifier::default();
    for envelope in valid_envelopes() {
        assert!(verifier.accepts(&decode(&envelope).unwrap(), &[key().public()]));
    }
    for envelope in vectors()["invalid"].as_array().unwrap() {
        assert!(!verifier.accepts(&decode(envelope).unwrap(), &[key().public()]), "{envelope}");
    }
}

#[test]
fn signing_gives_the_vectors_alone_and_as_a_tree() {
    let (in_tree, alone): (Vec<_>, Vec<_>) =
        valid_envelopes().into_iter().partition(|envelope| envelope.get("proof").is_some());
    for (envelopes, batch) in [(alone, 1), (in_tree, 64)] {
        let mut signer = Signer::new(key(), batch);
        let mut messages: Vec<_> = envelopes.iter().map(|e| decode(e).unwrap()).collect();
        messages.iter_mut().for_each(|message| signer.sign(message));
        assert_eq!(messages.iter().map(encode).collect::<Vec<_>>(), envelopes);
    }
}

#[test]
fn trees_hold_one_recipient_and_at_most_a_batch() {
    let mut signer = Signer::new(key(), 7);
    let messages: Vec<_> = (0..40)
        .map(|n| {
            let mut message = Message::new("k", n.to_string()).with_to_id(["a", "b"][n % 2]);
            message.stamp(&"edge".into(), n as u64);
            signer.sign(&mut message);
            message
        })
        .collect();
    let mut trees = std::collections::HashMap::<_, Vec<_>>::new();
    for message in &messages {
        let received = decode(&encode(message)).unwrap();
        assert!(Verifier::default().accepts(&received, &[key().public()]));
        trees.entry(message.signature()).or_default().push(message.to_id());
    }
    assert_eq!(trees.len(), 6);
    assert!(trees.values().all(|to| to.len() <= 7 && to.iter().all(|node| *node == to[0])));
}

#[test]
fn malformed_envelopes_are_refused() {
    let good = valid_envelopes().remove(0);
    let bad_side = format!("Ag{}", "A".repeat(42));
    for (field, value) in [
        ("id", json!("6646FA8BB7DBD3321FA12F50CB2519E3")),
        ("version", json!(-1)),
        ("from_id", json!("a b")),
        ("timestamp", json!("2026-12-21T00:00:00Z")),
        ("payload_base64", json!("AA==")),
        ("to_id", json!("")),
        ("to_id", json!(null)),
        ("headers", json!({"a": 1})),
        ("signature", json!(format!("{}B==", "A".repeat(85)))),
        ("signature", json!("A".repeat(86))),
        ("proof", json!(bad_side)),
        ("proof", json!("A".repeat(44 * 17))),
        ("format", json!("1")),
    ] {
        let mut envelope = good.clone();
        envelope[field] = value;
        assert!(matches!(decode(&envelope), Err(EnvelopeError::Malformed(_))), "{envelope}");
    }
    for repeat in [r#""kind":"x""#, r#""x":1,"x":1"#, r#""headers":{"a":"1","a":"2"}"#] {
        let text = good.to_string().replacen('{', &format!("{{{repeat},"), 1);
        let error = Message::from_envelope(text.as_bytes()).unwrap_err();
        assert!(error.to_string().contains("repeated"), "{error}");
    }
}

#[test]
fn another_format_is_told_apart_and_unknown_fields_are_not_forwarded() {
    assert!(matches!(
        decode(&json!({"id": 7, "format": 2})),
        Err(EnvelopeError::UnsupportedFormat(2))
    ));
    let good = valid_envelopes().remove(0);
    let mut extended = good.clone();
    extended["format"] = json!(1);
    extended["verified"] = json!(true);
    let message = decode(&extended).unwrap();
    assert!(!message.verified());
    assert_eq!(encode(&message), good);
}

#[test]
fn fields_beside_the_payload_are_bounded_but_not_in_the_ledger() {
    let with_header = |bytes: usize| {
        // The kind and the header's name have a byte each.
        let mut message = Message::new("k", "p").with_header("h", &"x".repeat(bytes - 2 - 48));
        message.stamp(&"edge".into(), 1);
        message
    };
    assert!(Message::from_envelope(&with_header(2 << 20).to_envelope()).is_ok());
    let over = with_header((2 << 20) + 1);
    assert!(matches!(Message::from_envelope(&over.to_envelope()), Err(EnvelopeError::TooLarge)));
    assert!(crate::message::Stored::of(&over).restore().unwrap().has_signed_fields_of(&over));
}
