//! Nothing that a sender writes can change the address that a proxy has added for it.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue};

use super::proxies::{Network, origin};

pub(crate) fn check_forwarded(claim: &[u8]) {
    let proxies = [Network::try_from("10.0.0.0/8".to_owned()).expect("a network")];
    let (proxy, sender) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([203, 0, 113, 9]));
    for (name, added) in [("x-forwarded-for", ", 203.0.113.9"), ("forwarded", ",for=203.0.113.9")] {
        let read = |peer, added: &str| {
            let mut headers = HeaderMap::new();
            headers
                .insert(name, HeaderValue::from_bytes(&[claim, added.as_bytes()].concat()).ok()?);
            Some(origin(peer, &headers, &proxies))
        };
        let Some(believed) = read(proxy, "") else { return };
        assert_eq!(believed, believed.to_canonical());
        assert_eq!([read(proxy, added), read(sender, "")], [Some(sender); 2]);
    }
}
