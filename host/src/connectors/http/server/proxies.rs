//! Which address a request comes from, when proxies stand in between.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, header::FORWARDED};
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

/// An IP address, or a network such as "10.0.0.0/8".
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(super) struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let single = |_| text.parse().map(|address: IpAddr| address.to_canonical().into());
        text.parse().or_else(single).map(Self).map_err(|_| {
            format!(r#"`{text}` is not an IP address, or a network such as "10.0.0.0/8""#)
        })
    }
}

/// Each proxy adds its own peer at the right. So the word of each is taken, from the right, until
/// one names a peer that is no proxy. What stands further left, that peer may have made up.
pub(super) fn origin(peer: IpAddr, headers: &HeaderMap, proxies: &[Network]) -> IpAddr {
    let is_proxy = |address: &IpAddr| proxies.iter().any(|proxy| proxy.0.contains(address));
    let mut origin = peer.to_canonical();
    if !is_proxy(&origin) {
        return origin;
    }
    let (values, read): (_, fn(&str) -> Option<IpAddr>) = match "x-forwarded-for" {
        name if headers.contains_key(name) => (headers.get_all(name), address),
        _ => (headers.get_all(FORWARDED), forwarded_for),
    };
    // As bytes, so that what the sender wrote cannot make a proxy's part unreadable.
    let hops = values.iter().rev().flat_map(|value| value.as_bytes().rsplit(|&byte| byte == b','));
    for hop in hops.map_while(|hop| read(str::from_utf8(hop).ok()?)) {
        origin = hop.to_canonical();
        if !is_proxy(&origin) {
            break;
        }
    }
    origin
}

/// Of one element of `Forwarded`; see RFC 7239.
fn forwarded_for(element: &str) -> Option<IpAddr> {
    let mut pairs = element.split(';').filter_map(|pair| pair.trim().split_once('='));
    address(pairs.find(|(name, _)| name.eq_ignore_ascii_case("for"))?.1.trim_matches('"'))
}

/// It may have brackets and a port.
fn address(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let bare = text.strip_prefix('[').and_then(|rest| rest.split(']').next()).unwrap_or(text);
    bare.parse().ok().or_else(|| text.parse().ok().map(|it: SocketAddr| it.ip()))
}
