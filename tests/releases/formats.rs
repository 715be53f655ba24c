//! A release's envelopes, recording, stages and config.

use serde_json::{Value, json};

use super::{assert_kept, releases};
use crate::support::mosquitto::Mosquitto;
use crate::support::nats::Nats;
use crate::support::web::Web;
use crate::support::{Authority, json_lines};

#[test]
fn its_envelopes_verify_and_come_out_the_same() {
    for release in releases() {
        release.project.write(
            "reader.toml",
            "node = { name = 'core', data = 'fresh' }\npeers.edge.key = '${EDGE_KEY}'\n\
             [pipelines.p]\nbase = 'receive'\nfrom = 'stdin'\ndedupe = 'none'\n\
             to = { file = '-', format = 'envelope' }",
        );
        let [single, batch] = ["single", "batch"].map(|name| json_lines(&release.envelopes(name)));
        let has_proofs = |all: &[Value]| all.iter().any(|it| it["proof"].is_string());
        assert!(!has_proofs(&single) && has_proofs(&batch));
        let valid = [single, batch].concat();
        let forge = |envelope: &Value| {
            let mut forged = envelope.clone();
            forged["kind"] = "forged".into();
            format!("{forged}\n")
        };

        let mut node = release.spawn(&["run", "-c", "reader.toml"]);
        node.send(String::from_iter(valid.iter().map(forge)));
        node.send(release.envelopes("single") + &release.envelopes("batch"));
        let refused = format!("{} drop at verify: invalid_signature", valid.len());
        let passed = json_lines(&node.finish().expect(0).logged(&refused).stdout());
        assert_kept(&valid.into(), &passed.into(), "the envelopes");
    }
}

#[test]
fn its_recording_replays_to_the_same_outcomes() {
    for release in releases() {
        let count = release.project.read("recording.jsonl").lines().count();
        let report = release.ask(&["replay", "recording.jsonl"]).remove(0);
        assert!(count > 1);
        assert_kept(&json!({ "messages": count, "same": count }), &report, "the replay");
    }
}

#[test]
fn its_stage_passes_its_cases() {
    for release in releases() {
        let cases = release.project.read("cases.toml").matches("[[case]]").count();
        let tested = release.call(&["test", "cases.toml", "--wasm", "stages/conformance.wasm"]);
        tested.printed(&format!("{cases} passed, 0 failed"));
    }
}

#[test]
fn its_widest_config_runs() {
    for mut release in releases() {
        let (mqtt, nats, (secure, certificate)) =
            (Mosquitto::start(), Nats::start(), Web::secure());
        Authority::new("test").equip(&release.project, "own");
        release.project.write("web.pem", certificate);
        let env = [
            ("MQTT_URL", mqtt.url()),
            ("MQTT_PORT", mqtt.port().to_string()),
            ("NATS_URL", nats.url()),
            ("NATS_PORT", nats.port().to_string()),
            ("SECURE_WEB", secure.origin.clone()),
        ];
        release.env.extend(env.map(|(name, value)| (name.into(), value)));
        let copies = mqtt.subscribe("copies/#");
        let node = release.spawn(&["run", "-c", "wide.toml"]);
        node.wait_for_log(" ready");

        let reading = r#"{"device":"boiler","seq":1}"#;
        mqtt.publish("sensors/boiler", reading);
        assert_eq!(copies.texts(1), [reading]);
        let order = r#"{"order":"o-1","amount":500}"#;
        let saga =
            release.ask(&["invoke", "shop.fulfil", order, "--client", "app", "-c", "wide.toml"]);
        assert_eq!(saga[0]["status"], "completed");
        for (file, text) in [
            ("boiler.jsonl", reading),
            ("envelopes.jsonl", "celsius"),
            ("workers", reading),
            ("wide.recording.jsonl", "boiler"),
            ("beat", "beat"),
            ("files.jsonl", "boiler:1"),
            ("events.jsonl", order),
        ] {
            let has_it = || release.project.read(&format!("out/{file}")).contains(text);
            node.wait_for(&format!("{file} has {text}"), has_it);
        }
        node.stop().expect(0);
        let requests = secure.requests().concat();
        for request in ["POST /readings/", "PUT /orders/o-1", "POST /v1/traces"] {
            assert!(requests.contains(request), "no {request} in {requests}");
        }
    }
}
