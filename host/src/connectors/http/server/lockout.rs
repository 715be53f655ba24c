//! Limits how often an address may fail to show a client's token.

use std::hash::Hash;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use schemars::JsonSchema;
use serde::Deserialize;
use smol_str::SmolStr;

use crate::pipeline::Throttle;
use crate::settings::{Count, Period, Within};

/// A table remembers at least this many of its latest keys, and at most twice as many.
const REMEMBERED: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(super) struct FailedAuth {
    /// How many failures lock an address out. The default is 20.
    max: Count,
    /// How long they count, from the first of them. The default is "1m".
    window: Period,
}

impl Default for FailedAuth {
    fn default() -> Self {
        Self { max: Within(20), window: Period::secs(60) }
    }
}

#[derive(Default)]
pub(super) struct Lockout {
    /// When each address's window began, and its failures since.
    failures: Recent<IpAddr, (Instant, u64)>,
    /// These are let in regardless, or anyone who shares their address could shut them out.
    proven: Recent<(IpAddr, SmolStr), ()>,
    log: Throttle,
}

impl Lockout {
    /// Notes an attempt, which has failed if it names no `client`. An `Err` is the time left
    /// for an address that is locked out.
    pub fn attempt(
        &mut self,
        limit: FailedAuth,
        address: IpAddr,
        client: Option<&SmolStr>,
        now: Instant,
    ) -> Result<(), Duration> {
        let address = network_of(address);
        let pair = client.map(|client| (address, client.clone()));
        if pair.as_ref().is_some_and(|pair| self.proven.get(pair).is_some()) {
            return Ok(());
        }
        let open = self.failures.get(&address).filter(|(since, _)| now - *since < limit.window.0);
        let (since, count) = open.unwrap_or((now, 0));
        if count >= limit.max.0 {
            return Err(limit.window.0 - (now - since));
        }
        if let Some(pair) = pair {
            self.proven.insert(pair, ());
            return Ok(());
        }
        self.failures.insert(address, (since, count + 1));
        if count + 1 == limit.max.0 && self.log.allows() {
            tracing::warn!(%address, "locked out, after {} requests with no client's token", count + 1);
        }
        Ok(())
    }
}

/// Whoever has one IPv6 address has its whole /64.
pub(crate) fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        address @ IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

/// A map that forgets the keys that were used longest ago. If it refused new ones instead, a
/// flood of addresses would lock out all the rest, or leave them unlimited.
struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self { young: HashMap::default(), old: HashMap::default() }
    }
}

impl<K: Hash + Eq, V: Copy> Recent<K, V> {
    fn get(&mut self, key: &K) -> Option<V> {
        self.young.get(key).copied().or_else(|| {
            let (key, value) = self.old.remove_entry(key)?;
            self.insert(key, value);
            Some(value)
        })
    }

    fn insert(&mut self, key: K, value: V) {
        self.young.insert(key, value);
        if self.young.len() >= REMEMBERED {
            self.old = std::mem::take(&mut self.young);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONCE: FailedAuth = FailedAuth { max: Within(1), window: Period::secs(60) };

    #[test]
    fn a_lockout_ends_with_its_window_however_often_it_is_tried() {
        let (mut lockout, start) = (Lockout::default(), Instant::now());
        let mut fail_at = |seconds| {
            let now = start + Duration::from_secs(seconds);
            lockout.attempt(ONCE, [192, 0, 2, 1].into(), None, now).map_err(|left| left.as_secs())
        };
        assert_eq!(
            [0, 1, 59, 60, 61].map(&mut fail_at),
            [Ok(()), Err(59), Err(1), Ok(()), Err(59)]
        );
    }

    #[test]
    fn a_flood_of_addresses_is_forgotten_before_one_that_keeps_trying() {
        let (mut lockout, now) = (Lockout::default(), Instant::now());
        let mut fail =
            |address: u32| lockout.attempt(ONCE, address.to_be_bytes().into(), None, now);
        assert!(fail(0).is_ok());
        for address in 1..4 * REMEMBERED as u32 {
            assert!(fail(address).is_ok() && fail(0).is_err());
        }
        assert!(lockout.failures.young.len() + lockout.failures.old.len() <= 2 * REMEMBERED);
    }
}
