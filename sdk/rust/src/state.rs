//! Durable key-value state, held by the host and committed with the message's outcome.
//!
//! `init` may read it, but not write it.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use crate::Result;
use crate::imports::state;

/// The value of `key`, unless it is unset or has expired.
pub fn get(key: &str) -> Option<Vec<u8>> {
    state::get(key)
}

/// The value of `key`, parsed as JSON.
pub fn get_json<T: DeserializeOwned>(key: &str) -> Result<Option<T>> {
    let value = get(key).map(|bytes| serde_json::from_slice(&bytes)).transpose();
    value.map_err(|error| format!("state `{key}`: {error}").into())
}

/// Sets `key`, for `ttl` (rounded up to a millisecond) or else for good.
pub fn set(key: &str, value: impl AsRef<[u8]>, ttl: Option<Duration>) {
    let ms = ttl.map(|ttl| u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX));
    state::set(key, value.as_ref(), ms);
}

/// Sets `key` to `value` as JSON.
pub fn set_json(key: &str, value: &impl Serialize, ttl: Option<Duration>) -> Result {
    set(key, serde_json::to_vec(value)?, ttl);
    Ok(())
}

/// Removes `key`, if it is set.
pub fn delete(key: &str) {
    state::delete(key);
}

/// Up to `limit` keys that start with `prefix`, in byte order, starting past `after`.
pub fn keys(prefix: &str, after: Option<&str>, limit: u32) -> Vec<String> {
    state::keys(prefix, after, limit)
}
