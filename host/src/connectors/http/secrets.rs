//! A server's complaint often repeats the request's path or token, and is then logged.

use percent_encoding::percent_decode_str;

use crate::pipeline::clip;

/// How much of a body is quoted.
const QUOTED: usize = 300;
/// A shorter word would match all over a body.
const SHORTEST_WORD: usize = 4;
/// A shorter level of a path, in lower case, is taken for an ordinary word.
const SHORTEST_LEVEL: usize = 12;

/// What a destination's requests hold that must not be shown.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Secrets(Vec<Vec<u8>>);

impl Secrets {
    pub fn add(&mut self, secret: &[u8]) {
        if !secret.is_empty() {
            self.0.push(secret.into());
        }
    }

    pub fn add_words(&mut self, text: &str) {
        let words = text.split([' ', ',', ';', ':', '/', '=', '"']);
        words.chain([text]).for_each(|word| self.add_word(word));
    }

    /// A stretch of a path and query.
    pub fn add_url(&mut self, text: &str) {
        let (path, query) = text.split_at(text.find(['?', '&']).unwrap_or(text.len()));
        let telling = |level: &&str| {
            level.len() >= SHORTEST_LEVEL || !level.bytes().all(|byte| byte.is_ascii_lowercase())
        };
        let values = query.split(['?', '&']).map(|pair| pair.split_once('=').map_or(pair, |p| p.1));
        for word in path.split('/').filter(telling).chain(values).chain([path]) {
            self.add_word(word);
            self.add_word(&percent_decode_str(word).decode_utf8_lossy());
        }
    }

    fn add_word(&mut self, word: &str) {
        if word.len() >= SHORTEST_WORD {
            self.add(word.as_bytes());
        }
    }

    /// The start of `body` on one line, with stars for the secrets.
    pub fn quote(&self, body: &[u8]) -> String {
        let mut shown = body.to_vec();
        for secret in &self.0 {
            for at in memchr::memmem::find_iter(body, secret) {
                shown[at..at + secret.len()].fill(b'*');
            }
        }
        let text = String::from_utf8_lossy(&shown).replace(char::is_control, " ");
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        let more = if text.len() > QUOTED { "..." } else { "" };
        format!("{}{more}", clip(&text, QUOTED))
    }
}
