//! The signed wire format: one JSON object on one line.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

/// Why some bytes are not an envelope that this version can read.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EnvelopeError {
    #[error("not an envelope: {0}")]
    Malformed(String),
    #[error("the envelope is of format {0}, and this version reads format 1")]
    UnsupportedFormat(i128),
    #[error("the envelope's headers and other fields are over the limit of {} MiB", MAX_FIELDS >> 20)]
    TooLarge,
}

/// Of all that an envelope holds beside its payload. It is twice what a stage may leave there,
/// since the host adds to that.
const MAX_FIELDS: usize = 2 << 20;
/// What a header or an unknown field counts beside its text.
const ENTRY: usize = 48;

pub(crate) fn is_node_name(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    (1..=64).contains(&name.len()) && name.bytes().all(allowed)
}

/// The most that an envelope takes whose payload is within `max_message`:
/// a byte escapes to six at worst, and the other fields get a mebibyte.
pub(crate) fn envelope_limit(max_message: usize) -> usize {
    max_message.saturating_mul(6).saturating_add(1 << 20)
}

/// Canonical and padded, with the processor's vector instructions where the library has them.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static BASE64: std::sync::LazyLock<base64::engine::Simd> = std::sync::LazyLock::new(|| {
    base64::engine::Simd::standard(base64::engine::general_purpose::PAD)
});
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
use base64::prelude::BASE64_STANDARD as BASE64;
