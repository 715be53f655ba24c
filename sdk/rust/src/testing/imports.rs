//! The WIT's imports, in memory, with the signatures of the generated bindings.

pub(crate) mod message {
    use crate::testing::node::with_call;

    pub(crate) fn id() -> Option<String> {
        with_call(|call| call.message.id.clone())
    }

    pub(crate) fn kind() -> String {
        with_call(|call| call.message.kind.clone())
    }

    pub(crate) fn version() -> u32 {
        with_call(|call| call.message.version)
    }

    pub(crate) fn from_id() -> String {
        with_call(|call| call.message.from_id.clone())
    }

    pub(crate) fn to_id() -> Option<String> {
        with_call(|call| call.message.to_id.clone())
    }

    pub(crate) fn timestamp() -> u64 {
        with_call(|call| call.message.timestamp)
    }

    pub(crate) fn content_key() -> Option<String> {
        with_call(|call| call.message.content_key.clone())
    }

    pub(crate) fn in_reply_to() -> Option<String> {
        with_call(|call| call.message.in_reply_to.clone())
    }

    pub(crate) fn verified() -> bool {
        with_call(|call| call.message.verified)
    }

    pub(crate) fn signature() -> Option<Vec<u8>> {
        with_call(|call| call.message.signature.clone())
    }

    pub(crate) fn signed_bytes() -> Vec<u8> {
        with_call(|call| call.message.signed_bytes.clone())
    }

    pub(crate) fn headers() -> Vec<(String, String)> {
        with_call(|call| call.message.headers.clone().into_iter().collect())
    }

    pub(crate) fn metadata() -> Vec<(String, String)> {
        with_call(|call| call.message.metadata.clone().into_iter().collect())
    }

    pub(crate) fn set_payload(payload: &[u8]) {
        with_call(|call| call.message.payload = payload.into());
    }

    pub(crate) fn set_kind(kind: &str) {
        with_call(|call| call.message.kind = kind.into());
    }

    pub(crate) fn set_version(version: u32) {
        with_call(|call| call.message.version = version);
    }

    pub(crate) fn set_to_id(to_id: Option<&str>) {
        with_call(|call| call.message.to_id = to_id.map(Into::into));
    }

    pub(crate) fn set_content_key(key: Option<&str>) {
        with_call(|call| call.message.content_key = key.map(Into::into));
    }

    pub(crate) fn set_in_reply_to(id: Option<&str>) {
        with_call(|call| call.message.in_reply_to = id.map(Into::into));
    }

    pub(crate) fn header(name: &str) -> Option<String> {
        with_call(|call| call.message.headers.get(name).cloned())
    }

    pub(crate) fn set_header(name: &str, value: Option<&str>) {
        with_call(|call| match value {
            Some(value) => call.message.headers.insert(name.into(), value.into()),
            None => call.message.headers.remove(name),
        });
    }

    pub(crate) fn meta(name: &str) -> Option<String> {
        with_call(|call| call.message.metadata.get(name).cloned())
    }

    pub(crate) fn set_meta(name: &str, value: Option<&str>) {
        with_call(|call| {
            call.check_meta(name);
            match value {
                Some(value) => call.message.metadata.insert(name.into(), value.into()),
                None => call.message.metadata.remove(name),
            }
        });
    }

    pub(crate) fn warn(reason: &str) {
        with_call(|call| call.warnings.push(reason.into()));
    }

    pub(crate) fn emit(payload: &[u8], kind: Option<&str>, meta: &[(String, String)]) {
        let now = super::host::now();
        with_call(|call| call.emit(payload, kind, meta, now));
    }

    pub(crate) fn flush() {
        with_call(|call| call.flush());
    }
}

pub(crate) mod state {
    use crate::testing::node::{Entry, with_call, with_node};

    pub(crate) fn get(key: &str) -> Option<Vec<u8>> {
        with_node(|node| node.visible().get(key).map(|entry| entry.value.clone()))
    }

    pub(crate) fn set(key: &str, value: &[u8], ttl_ms: Option<u64>) {
        let now = super::host::now();
        let expires = ttl_ms.map(|ms| now.saturating_add(ms.saturating_mul(1_000_000)));
        let entry = Entry { value: value.into(), expires };
        with_call(|call| call.state.insert(key.into(), entry));
    }

    pub(crate) fn delete(key: &str) {
        with_call(|call| call.state.remove(key));
    }

    pub(crate) fn keys(prefix: &str, after: Option<&str>, limit: u32) -> Vec<String> {
        let wanted = |key: &&String| key.starts_with(prefix) && Some(key.as_str()) > after;
        with_node(|node| {
            node.visible().keys().filter(wanted).take(limit as usize).cloned().collect()
        })
    }
}

pub(crate) mod host {
    pub(crate) use crate::host::Level;
    use crate::testing::node::with_node;

    pub(crate) fn log(level: Level, text: &str) {
        with_node(|node| node.logs.push((level, text.into())));
    }

    pub(crate) fn now() -> u64 {
        with_node(|node| node.now)
    }

    pub(crate) fn personality(name: &str) -> Option<u8> {
        with_node(|node| node.personality.get(name).copied())
    }
}
