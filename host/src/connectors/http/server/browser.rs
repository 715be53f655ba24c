//! What the server needs to answer a browser.

use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use http::{HeaderValue, StatusCode};

use super::Response;
use super::reply::Answer;

/// With Trusted Types required and no policy allowed, no string can ever become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

impl Response {
    pub fn for_browser(content_type: &'static str, body: String) -> Self {
        Self::guarded(StatusCode::OK, content_type, body)
    }

    /// A browser shows the body of a 401, which can ask for the token.
    pub fn sign_in(content_type: &'static str, body: String) -> Self {
        Self::guarded(StatusCode::UNAUTHORIZED, content_type, body)
    }

    fn guarded(status: StatusCode, content_type: &'static str, body: String) -> Self {
        let mut response = Self::whole(status, content_type, body);
        let guards = [
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (X_FRAME_OPTIONS, "DENY"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-store"),
        ];
        response
            .headers_mut()
            .extend(guards.map(|(name, it)| (name, HeaderValue::from_static(it))));
        Self(Answer::Whole(response))
    }
}
