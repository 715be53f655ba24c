//! `examples/turns`.

use std::process::Command;

use super::{client::Socket, example};

const WAV_HEADER: usize = 44;

fn speak(words: &str) -> Vec<u8> {
    let wav = Command::new("espeak-ng").args(["--stdout", words]).output();
    wav.expect("espeak-ng is missing; run scripts/setup").stdout.split_off(WAV_HEADER)
}

/// From its first loud sample to its last.
fn trimmed(audio: &[u8]) -> &[u8] {
    let loud = |sample: &[u8; 2]| i16::from_le_bytes(*sample).unsigned_abs() > 500;
    let samples = audio.as_chunks().0;
    let (first, last) = (samples.iter().position(loud), samples.iter().rposition(loud));
    samples[first.unwrap()..=last.unwrap()].as_flattened()
}

#[test]
fn two_speakers_at_once_each_get_their_own_turns() {
    let served = example("turns", &[]);
    let said = [["Good morning", "What is the weather like"], ["Hello there", "Two teas please"]];
    let said = said.map(|turns| turns.map(speak));
    let audio = said.each_ref().map(|turns| turns.join(&[0; 2 * 22050][..]));
    let mut sockets =
        [(); 2].map(|()| Socket::open(served.at, "/pipelines/speech?content-type=audio/pcm"));
    let mut frames = audio.each_ref().map(|audio| audio.chunks(4410).chain([&[][..]]));
    for _ in 0..audio[0].len().max(audio[1].len()) / 4410 + 2 {
        for (socket, frames) in sockets.iter_mut().zip(&mut frames) {
            frames.next().into_iter().for_each(|frame| socket.send(frame));
        }
    }
    for (socket, turns) in sockets.iter_mut().zip(&said) {
        for turn in turns {
            let wav = socket.frame().into_data();
            assert!(wav.starts_with(b"RIFF") && wav[WAV_HEADER..] == *trimmed(turn));
        }
    }
    sockets[0].send(vec![0]);
    assert!(sockets[0].closed().ends_with("a frame must hold whole 16-bit samples"));
}
