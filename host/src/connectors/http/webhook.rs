//! Where a message is posted, and the request that it becomes.
//!
//! Any part of a URL after its origin may be a secret, as may any header's value, so nothing
//! here shows one.

use std::collections::BTreeMap;
use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{self, HeaderName, HeaderValue};
use http::{Method, Request};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use schemars::JsonSchema;
use serde::de::{Error, IgnoredAny};
use serde::{Deserialize, Deserializer};
use sha2::{Digest, Sha256};

use super::secrets::Secrets;
use super::{Origin, Peer};
use crate::connectors::{Format, Tls};
use crate::message::{Message, Place, Template};
use crate::pipeline::TraceParent;
use crate::settings::{Period, Secret};

const TIMEOUT: Period = Period::secs(30);
const AGENT: &str = concat!("stagehost/", env!("CARGO_PKG_VERSION"));
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
const CORRELATION_ID: HeaderName = HeaderName::from_static("correlation-id");
/// They frame the request, which is the client's job.
const FRAMING: [&str; 5] = ["host", "content-length", "transfer-encoding", "connection", "upgrade"];
/// What the text of a template may hold, and a request line may not.
const UNFIT: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}').add(b'\\');

#[derive(Clone, PartialEq)]
pub(crate) struct Webhook {
    pub origin: Origin,
    /// With the query.
    path: Template,
    headers: Vec<(HeaderName, Template)>,
    pub verb: Verb,
    /// For one request.
    pub timeout: Period,
    pub tls: Option<Tls>,
    pub(super) secrets: Secrets,
}

/// The method of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum Verb {
    #[default]
    Post,
    Put,
    Patch,
    Delete,
}

/// A template for each header's name.
#[derive(Default, JsonSchema)]
pub(crate) struct Headers(BTreeMap<String, Secret>);

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // The parser's own error would repeat the value.
        let wrong = |_| D::Error::custom(r#"`headers` is a table of strings: { NAME = "value" }"#);
        BTreeMap::deserialize(input).map(Self).map_err(wrong)
    }
}

impl Webhook {
    pub fn new(
        url: &Secret,
        headers: Headers,
        timeout: Option<Period>,
        tls: Option<Tls>,
    ) -> Result<Self, String> {
        let (origin, login, path) = split(url.expose())?;
        if tls.is_some() && !origin.is_secure() {
            return Err("`tls` applies only with a `url` that starts with `https://`".into());
        }
        let mut secrets = Secrets::default();
        path.texts().for_each(|text| secrets.add_url(text));
        let (verb, timeout) = (Verb::default(), timeout.unwrap_or(TIMEOUT));
        let mut webhook = Self { origin, path, headers: Vec::new(), verb, timeout, tls, secrets };
        for (name, value) in &headers.0 {
            webhook.add_header(name, value.expose())?;
        }
        if let Some(login) = login {
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            let parts = [user, password].map(|part| percent_decode_str(part).collect::<Vec<_>>());
            parts.iter().for_each(|part| webhook.secrets.add(part));
            let basic = format!("Basic {}", BASE64_STANDARD.encode(parts.join(&b':')));
            webhook
                .add_header("authorization", &basic)
                .map_err(|_| "give a user in the `url` or an `authorization` header, not both")?;
        }
        Ok(webhook)
    }

    /// Where a peer takes envelopes.
    pub fn of_peer(peer: &Peer) -> Self {
        Self {
            origin: peer.url.clone(),
            path: String::from(Peer::PATH).try_into().expect("it has no braces"),
            headers: Vec::new(),
            verb: Verb::default(),
            timeout: TIMEOUT,
            tls: Some(peer.tls.clone()),
            secrets: Secrets::default(),
        }
    }

    fn add_header(&mut self, name: &str, value: &str) -> Result<(), String> {
        let name = HeaderName::try_from(name)
            .map_err(|_| "a header's name is made of letters, digits and `-`, with no `:`")?;
        if FRAMING.contains(&name.as_str()) {
            return Err(format!("the header `{name}` follows from the request, and cannot be set"));
        }
        if self.headers.iter().any(|(other, _)| *other == name) {
            return Err(format!("the header `{name}` is given twice"));
        }
        let template = template(value, &format!("the header `{name}`"))?;
        if ![header::CONTENT_TYPE, header::ACCEPT, header::USER_AGENT].contains(&name) {
            template.texts().for_each(|text| self.secrets.add_words(text));
        }
        self.headers.push((name, template));
        Ok(())
    }

    /// The fields of its templates, each after the key that it is written under.
    pub fn fields(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let in_headers = self.headers.iter().flat_map(|(_, template)| template.fields());
        self.path.fields().map(|it| ("url", it)).chain(in_headers.map(|it| ("headers", it)))
    }

    /// The error is the detail of a `bad_template` failure.
    pub fn request(&self, message: &Message, format: Format) -> Result<Request<Bytes>, String> {
        let id = message.id().to_string();
        let usual =
            [(IDEMPOTENCY_KEY, &*id), (header::CONTENT_TYPE, content_type(message, format))];
        self.compose(message, format.encoder()(message), &usual)
    }

    /// The same with a JSON body of its own. Only the templates read `message`.
    pub fn call(
        &self,
        message: &Message,
        json: String,
        key: &str,
        correlation_id: &str,
    ) -> Result<Request<Bytes>, String> {
        let usual = [
            (IDEMPOTENCY_KEY, key),
            (CORRELATION_ID, correlation_id),
            (header::CONTENT_TYPE, "application/json"),
        ];
        self.compose(message, json.into(), &usual)
    }

    /// The same for JSON that comes of no message.
    pub fn post(&self, json: String) -> Result<Request<Bytes>, String> {
        self.compose(
            &Message::new("", []),
            json.into(),
            &[(header::CONTENT_TYPE, "application/json")],
        )
    }

    /// A configured header takes the place of a `usual` one.
    fn compose(
        &self,
        message: &Message,
        body: Bytes,
        usual: &[(HeaderName, &str)],
    ) -> Result<Request<Bytes>, String> {
        let in_url = |why: &dyn fmt::Display| format!("the `url`: {why}");
        let path = self.path.render(message, Place::Url).map_err(|why| in_url(&why))?;
        let uri = format!("{}{}", self.origin, utf8_percent_encode(&path, UNFIT));
        let mut request = Request::new(body);
        *request.method_mut() = match self.verb {
            Verb::Post => Method::POST,
            Verb::Put => Method::PUT,
            Verb::Patch => Method::PATCH,
            Verb::Delete => Method::DELETE,
        };
        *request.uri_mut() = uri.parse().map_err(|why| in_url(&why))?;
        let mut set = |name: HeaderName, value: Result<&str, &String>| {
            let in_header = |why: &dyn fmt::Display| format!("the header `{name}`: {why}");
            let value = HeaderValue::from_bytes(value.map_err(|why| in_header(why))?.as_bytes())
                .map_err(|_| in_header(&"it holds a control character"))?;
            request.headers_mut().try_insert(&name, value).map_err(|why| in_header(&why))
        };
        set(header::USER_AGENT, Ok(AGENT))?;
        let trace = TraceParent::headers(message);
        let trace = trace.map(|(name, value)| (HeaderName::from_static(name), value));
        for (name, value) in usual.iter().cloned().chain(trace) {
            if self.headers.iter().all(|(own, _)| *own != name) {
                set(name, Ok(value))?;
            }
        }
        for (name, template) in &self.headers {
            set(name.clone(), template.render(message, Place::Header).as_deref())?;
        }
        Ok(request)
    }
}

/// Raw input has no content type, and most receivers read JSON only if it is called so.
fn content_type(message: &Message, format: Format) -> &str {
    let payload = message.payload();
    let is_json = || {
        matches!(payload.trim_ascii_start(), [b'{' | b'[', ..])
            && serde_json::from_slice::<IgnoredAny>(payload).is_ok()
    };
    match message.header("content-type") {
        _ if format == Format::Envelope => "application/json",
        Some(given) => given,
        None if is_json() => "application/json",
        None => "application/octet-stream",
    }
}

/// The origin, the user and password, and the rest.
fn split(url: &str) -> Result<(Origin, Option<&str>, Template), String> {
    let (scheme, rest) = url
        .split_once("://")
        .filter(|(scheme, _)| ["http", "https"].iter().any(|it| it.eq_ignore_ascii_case(scheme)))
        .ok_or("a `url` starts with `https://` or `http://`")?;
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if authority.contains(['{', '}']) {
        return Err("a message cannot choose the host, port or user of a `url`; \
                    use `{...}` only in its path and query"
            .into());
    }
    if authority.contains(char::is_control) {
        return Err(has_control("the `url`"));
    }
    let (login, host) = match authority.rsplit_once('@') {
        Some((login, host)) => (Some(login), host),
        None => (None, authority),
    };
    let origin = format!("{scheme}://{host}").parse().map_err(|_| {
        "the host or port of this `url` is not valid; in a password, percent-encode `/`, `?` and `#`"
    })?;
    let path = template(&format!("/{}", path.strip_prefix('/').unwrap_or(path)), "the `url`")?;
    if path.texts().any(|text| text.contains('#')) {
        return Err("what follows `#` in a `url` is never sent; write `%23` for a `#`".into());
    }
    Ok((origin, login, path))
}

fn template(text: &str, what: &str) -> Result<Template, String> {
    if text.contains(char::is_control) {
        return Err(has_control(what));
    }
    // The template's own error would repeat some of the text.
    text.to_owned().try_into().map_err(|_| {
        format!(
            "{what} has a lone brace, or a field that templates do not know; write `{{/name}}` \
             for a field of the payload, and `{{{{` or `}}}}` for a brace itself"
        )
    })
}

fn has_control(what: &str) -> String {
    format!("{what} holds a line break or another control character")
}

/// The origin, and a mark that tells its paths apart. A new password changes neither.
impl fmt::Display for Webhook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/~{}", self.origin, hex::encode(&Sha256::digest(self.path.source())[..4]))
    }
}

impl fmt::Debug for Webhook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
