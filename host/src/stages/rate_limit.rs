//! `rate-limit`: lets at most `max` messages of one key through in any `window`.

use std::{collections::VecDeque, net::IpAddr, sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::{Build, Built, Site, built};
use crate::connectors::http::server::network_of;
use crate::message::{Place, Template};
use crate::pipeline::invocation::{Fault, Stopped};
use crate::pipeline::{Context, Failure, Pledge, Reason, Stage, Verdict};
use crate::settings::{Count, Period};

/// Past this many keys in use, new ones share one allowance.
const MAX_KEYS: usize = 100_000;
/// A window's passes are kept in at most this many groups. A group counts as of its last
/// pass, so the limit errs on the strict side, by a slice at most.
const SLICES: u64 = 64;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "RateLimit")]
pub(crate) struct Settings {
    /// How many messages may pass in one window.
    max: Count,
    /// The length of the sliding window. The default is "1s".
    #[serde(default = "one_second")]
    window: Period,
    /// A template, such as "{from}", to count each of its values apart. For an action, the
    /// default is the caller's address.
    key: Option<Template>,
    /// What happens to a message over the limit.
    #[serde(default)]
    pub over: Over,
}

fn one_second() -> Period {
    Period::secs(1)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Over {
    /// It is dropped, and leaves no mark that would hide it when it is sent again.
    #[default]
    Drop,
    /// It waits, and so do those behind it.
    Wait,
}

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        built(RateLimit { settings: self.clone(), table: site.rates() })
    }
}

#[derive(Clone, Default)]
pub(crate) struct Table(Arc<Mutex<Counts>>);

/// Keys are held as hashes, so that long ones take no more room.
type Hashed = [u8; 16];

#[derive(Default)]
struct Counts {
    keys: HashMap<Hashed, Passes>,
    next_sweep: u64,
}

#[derive(Default)]
struct Passes {
    /// The time of each group's last pass, and its size.
    groups: VecDeque<(u64, u64)>,
    total: u64,
}

impl Passes {
    fn expire(&mut self, now: u64, window: u64) {
        // Passes from after `now` are from before the clock was set back.
        while let Some((_, count)) =
            self.groups.pop_front_if(|(time, _)| now.abs_diff(*time) >= window)
        {
            self.total -= count;
        }
    }
}

impl Table {
    /// Counts a pass, or says how long to wait for one.
    fn pass(&self, mut key: Hashed, now: u64, max: u64, window: u64) -> Result<(), Duration> {
        let mut counts = self.0.lock();
        let slice = window.div_ceil(SLICES);
        if counts.keys.len() >= MAX_KEYS && !counts.keys.contains_key(&key) {
            if now >= counts.next_sweep {
                counts.next_sweep = now + slice.max(100_000_000);
                counts.keys.retain(|_, passes| {
                    passes.expire(now, window);
                    passes.total > 0
                });
            }
            if counts.keys.len() >= MAX_KEYS {
                key = Hashed::default();
            }
        }
        let passes = counts.keys.entry(key).or_default();
        passes.expire(now, window);
        if let Some((oldest, _)) = passes.groups.front().filter(|_| passes.total >= max) {
            return Err(Duration::from_nanos(oldest + window - now));
        }
        passes.total += 1;
        match passes.groups.back_mut() {
            Some((time, count)) if *time / slice == now / slice => {
                (*time, *count) = (now, *count + 1)
            }
            _ => passes.groups.push_back((now, 1)),
        }
        Ok(())
    }
}

/// A pass that is paid back if its message goes back to its input, and so will ask again.
struct Refund {
    table: Table,
    key: Hashed,
    /// That of the pass, until it is resolved.
    time: Option<u64>,
}

impl Pledge for Refund {
    fn resolve(&mut self, taken: bool) {
        if let Some(time) = self.time.take().filter(|_| !taken)
            && let Some(passes) = self.table.0.lock().keys.get_mut(&self.key)
            && let Some((_, count)) = passes.groups.iter_mut().find(|(last, _)| *last >= time)
            && *count > 0
        {
            *count -= 1;
            passes.total -= 1;
        }
    }
}

fn hashed(key: &str) -> Hashed {
    *Sha256::digest(key).first_chunk().expect("half of a hash")
}

fn network(address: IpAddr) -> Hashed {
    hashed(&network_of(address).to_string())
}

struct RateLimit {
    settings: Settings,
    table: Table,
}

impl Stage for RateLimit {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let Settings { max, window, key, over } = &self.settings;
        // A saga that has been let in must be able to finish, or to undo what it has done.
        if cx.invocation().is_some_and(|it| it.facts.parent.is_some()) {
            return Verdict::Continue;
        }
        let key = match key.as_ref().map(|key| key.render(cx, Place::Key)) {
            None if cx.invocation().is_some() => cx
                .meta("http.remote")
                .and_then(|it| it.parse().ok())
                .map(network)
                .unwrap_or_default(),
            None => Hashed::default(),
            Some(Ok(key)) => hashed(&key),
            Some(Err(why)) => return Failure::new(Reason::BadTemplate, why).into(),
        };
        let mut now = cx.now();
        while let Err(wait) = self.table.pass(key, now, max.0, window.nanos()) {
            if *over == Over::Drop {
                cx.leave_no_trace();
                let detail = format_args!("the limit is {} in {window}", max.0);
                return cx.refuse(
                    Stopped::new(Fault::RateLimited, "rate_limited", detail).retry_after(wait),
                );
            }
            cx.before_waiting();
            let env = cx.env();
            if env.clock.is_paused() {
                env.clock.advance(wait);
            } else if !env.control.sleep(wait) {
                return Failure::halted().into();
            }
            now = cx.now();
        }
        if cx.may_be_given_back() {
            cx.pledge(Refund { table: self.table.clone(), key, time: Some(now) });
        }
        Verdict::Continue
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Harness, Message};

    fn limit(settings: &str) -> Harness {
        Harness::new(RateLimit {
            settings: toml::from_str(settings).unwrap(),
            table: Table::default(),
        })
    }

    fn passes(stage: &mut Harness, kind: &str, tries: usize) -> usize {
        (0..tries)
            .filter(|_| stage.process(Message::new(kind, "")).verdict == Verdict::Continue)
            .count()
    }

    #[test]
    fn the_window_slides_for_each_key() {
        let stage = &mut limit("max = 3\nwindow = '10s'\nkey = '{kind}'");
        assert_eq!(passes(stage, "a", 2), 2);
        stage.advance(Duration::from_secs(6));
        assert_eq!((passes(stage, "a", 5), passes(stage, "b", 5)), (1, 3));
        assert_eq!(stage.process(Message::new("a", "")).verdict, Verdict::drop("rate_limited"));
        stage.advance(Duration::from_secs(4));
        assert_eq!((passes(stage, "a", 5), passes(stage, "b", 5)), (2, 0));
    }

    #[test]
    fn waiting_drops_nothing_and_keeps_the_pace() {
        let stage = &mut limit("max = 2\nover = 'wait'");
        let start = stage.tick(false).message.timestamp();
        assert_eq!(passes(stage, "a", 7), 7);
        assert_eq!((stage.tick(false).message.timestamp() - start) / 1_000_000, 3000);
    }

    #[test]
    fn an_ipv6_network_counts_as_one_address() {
        let key = |text: &str| network(text.parse().unwrap());
        assert_eq!(key("2001:db8::1"), key("2001:db8::ffff:2"));
        assert_ne!(key("2001:db8::1"), key("2001:db8:0:1::1"));
        assert_eq!(key("::ffff:192.0.2.1"), key("192.0.2.1"));
        assert_ne!(key("192.0.2.1"), key("192.0.2.2"));
    }

    #[test]
    fn the_table_of_keys_is_bounded() {
        let table = Table::default();
        let pass =
            |key: usize, now| table.pass((key as u128 + 1).to_be_bytes(), now, 1, 1000).is_ok();
        assert_eq!((0..MAX_KEYS + 50).filter(|&key| pass(key, 0)).count(), MAX_KEYS + 1);
        assert!(pass(MAX_KEYS + 50, 1_000_000_000));
        assert_eq!(table.0.lock().keys.len(), 1);
    }
}
