//! A scheme, a host and a port, in one spelling.

use std::{fmt, str::FromStr};

use http::Uri;
use http::uri::{Authority, PathAndQuery, Scheme};
use schemars::JsonSchema;
use serde::Deserialize;
use url::{Position, Url};

/// A scheme, a host and perhaps a port, such as "https://api.example.com".
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", inline)]
pub(crate) struct Origin {
    scheme: Scheme,
    authority: Authority,
}

impl Origin {
    pub fn of(uri: &Uri) -> Result<Self, String> {
        let authority = uri.authority().map_or("", Authority::as_str);
        format!("{}://{authority}", uri.scheme_str().unwrap_or_default()).parse()
    }

    pub fn is_secure(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    /// The path and query of `uri`, at this origin.
    pub fn rebase(&self, uri: &Uri) -> Result<Uri, http::Error> {
        Uri::builder()
            .scheme(self.scheme.clone())
            .authority(self.authority.clone())
            .path_and_query(uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/")))
            .build()
    }
}

/// No error repeats the text, which may hold a password or a token.
impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXAMPLE: &str = r#"as in "https://api.example.com""#;
        let scheme = match text.split_once("://") {
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("http") => Scheme::HTTP,
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("https") => Scheme::HTTPS,
            _ => return Err(format!("an origin starts with `https://` or `http://`, {EXAMPLE}")),
        };
        let invalid =
            |why: &dyn fmt::Display| format!("this is not an origin ({why}); write it {EXAMPLE}");
        let url = Url::parse(text).map_err(|why| invalid(&why))?;
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        if authority.contains('*') {
            return Err("an origin has no wildcard; name each host".into());
        }
        let origin = Self { scheme, authority: authority.parse().map_err(|why| invalid(&why))? };
        if &url[Position::BeforePath..] != "/" {
            Err(format!(r#"an origin has no path or query; write "{origin}""#))
        } else if text.contains('@') {
            Err("an origin has no user or password; send those in a header".into())
        } else {
            Ok(origin)
        }
    }
}

impl TryFrom<String> for Origin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(text: &str) -> Origin {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_origin_are_equal() {
        for (written, normal) in [
            ("HTTPS://API.Example.com:443/", "https://api.example.com"),
            ("http://example.com:80", "http://example.com"),
            ("http://[0:0::1]:08080", "http://[::1]:8080"),
            ("https://bücher.example", "https://xn--bcher-kva.example"),
        ] {
            assert_eq!(origin(written).to_string(), normal);
            assert_eq!(Origin::of(&format!("{normal}/a?b").parse().unwrap()), Ok(origin(written)));
        }
    }

    #[test]
    fn scheme_host_and_port_each_set_an_origin_apart() {
        for other in ["http://example.com:443", "https://a.example.com", "https://example.com:80"] {
            assert_ne!(origin(other), origin("https://example.com"));
        }
    }

    #[test]
    fn anything_else_is_refused_and_not_repeated() {
        for (text, why) in [
            ("example.com:8080", "starts with `https://`"),
            ("ftp://example.com", "starts with `https://`"),
            ("https://", "empty host"),
            ("https://example.com:99999", "invalid port"),
            ("https://*.example.com", "no wildcard"),
            ("https://example.com/hush", r#"write "https://example.com""#),
            ("https://example.com?hush", "no path or query"),
            ("https://me:hush@example.com", "no user or password"),
        ] {
            let error = text.parse::<Origin>().unwrap_err();
            assert!(error.contains(why) && !error.contains("hush"), "{text}: {error}");
        }
    }
}
