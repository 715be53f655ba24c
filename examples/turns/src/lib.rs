//! Cuts each session's audio into turns. A turn starts at a loud sample and ends at a pause.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stagehost_sdk::{Message, Result, Verdict, state};

/// What a client leaves behind in the middle of a turn goes after this long.
const KEEP: Option<Duration> = Some(Duration::from_secs(600));
const LONGEST_TURN_SECONDS: u32 = 30;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Config {
    /// Samples a second.
    rate: u32,
    /// A sample is loud above this, of 32,768.
    loud: u16,
    pause_ms: u32,
}

/// The turn so far, in samples. Its audio is in state, a key to a frame, so none is written twice.
#[derive(Default, Deserialize, Serialize)]
struct Turn {
    length: u32,
    /// How many at its end are not loud.
    quiet: u32,
}

fn listen(message: &mut Message, config: &Config) -> Result<Verdict> {
    let session = message.meta("http.session").ok_or("send audio over a WebSocket")?;
    message.set_header("content-type", Some("audio/wav"));
    let (samples, []) = message.payload().as_chunks::<2>() else {
        return Err("a frame must hold whole 16-bit samples".into());
    };
    let pause = u64::from(config.rate) * u64::from(config.pause_ms) / 1000;
    let mut turn: Turn = state::get_json(&session)?.unwrap_or_default();
    let mut fresh = Vec::new();
    for &sample in samples {
        let loud = i16::from_le_bytes(sample).unsigned_abs() > config.loud;
        if loud || turn.length > 0 {
            fresh.extend(sample);
            turn = Turn { length: turn.length + 1, quiet: if loud { 0 } else { turn.quiet + 1 } };
            if u64::from(turn.quiet) > pause || turn.length / LONGEST_TURN_SECONDS >= config.rate {
                finish(message, &session, &mut turn, &mut fresh, config);
            }
        }
    }
    if samples.is_empty() && turn.length > 0 {
        finish(message, &session, &mut turn, &mut fresh, config);
    }
    if !fresh.is_empty() {
        state::set(&format!("{session}/{:010}", turn.length), fresh, KEEP);
        state::set_json(&session, &turn, KEEP)?;
    }
    Ok(Verdict::drop("heard"))
}

fn finish(message: &Message, session: &str, turn: &mut Turn, fresh: &mut Vec<u8>, config: &Config) {
    let mut audio = Vec::new();
    while let keys @ [_, ..] = &state::keys(&format!("{session}/"), None, 1000)[..] {
        for key in keys {
            audio.extend(state::get(key).unwrap_or_default());
            state::delete(key);
        }
    }
    state::delete(session);
    audio.append(fresh);
    audio.truncate(audio.len().saturating_sub(2 * std::mem::take(turn).quiet as usize));
    message.emit_with(wav(&audio, config.rate), Some("speech:turn"), &[]);
}

fn wav(audio: &[u8], rate: u32) -> Vec<u8> {
    let size = audio.len() as u32;
    let [whole, size, rate, bytes] = [size + 36, size, rate, rate * 2].map(u32::to_le_bytes);
    let (pcm_mono, sixteen_bits) = (b"WAVEfmt \x10\0\0\0\x01\0\x01\0", b"\x02\0\x10\0data");
    [&b"RIFF"[..], &whole, pcm_mono, &rate, &bytes, sixteen_bits, &size, audio].concat()
}

stagehost_sdk::stage!(listen);
