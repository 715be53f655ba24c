//! Asks an OpenAI-compatible endpoint, and releases each token of its answer as it comes.

use std::io::BufRead;

use serde::Deserialize;
use serde_json::{Value, json};
use stagehost_sdk::{Message, Result, Verdict, http::Request};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    url: String,
    key: String,
    model: String,
}

fn ask(message: &mut Message, config: &Config) -> Result<Verdict> {
    message.meta("http.session").ok_or("use a WebSocket, or `Accept: text/event-stream`")?;
    let question = json!({
        "model": config.model,
        "stream": true,
        "messages": [{ "role": "user", "content": message.text()? }],
    });
    let request = Request::post(&config.url).json(&question)?;
    let response = request.header("authorization", &format!("Bearer {}", config.key)).send()?;
    message.set_header("content-type", Some("text/plain"));
    for line in response.success()?.lines() {
        let line = line?;
        let Some(data) = line.strip_prefix("data:").map(str::trim) else { continue };
        if data == "[DONE]" {
            return Ok(Verdict::drop("answered"));
        }
        let chunk: Value = serde_json::from_str(data)?;
        if let Some(error) = chunk["error"]["message"].as_str() {
            return Err(error.into());
        }
        let token = chunk["choices"][0]["delta"]["content"].as_str().unwrap_or_default();
        if !token.is_empty() {
            message.emit_with(token, Some("chat:token"), &[]);
            message.flush();
        }
    }
    Err("the answer was cut short".into())
}

stagehost_sdk::stage!(ask);
