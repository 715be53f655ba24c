//! The stand-in for the host, which a test lends to its thread for the length of a call.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::TestMessage;
use crate::host::Level;

const RESERVED: [&str; 5] = ["host.", "auth.", "mqtt.", "http.", "nats."];

pub(super) type State = BTreeMap<String, Entry>;

#[derive(Clone)]
pub(super) struct Entry {
    pub value: Vec<u8>,
    pub expires: Option<u64>,
}

#[derive(Default)]
pub(super) struct Node {
    pub now: u64,
    pub personality: BTreeMap<String, u8>,
    pub state: State,
    pub logs: Vec<(Level, String)>,
    /// `None` during `init`.
    pub call: Option<Call>,
}

#[derive(Default)]
pub(super) struct Call {
    pub message: TestMessage,
    pub state: State,
    pub children: Vec<TestMessage>,
    pub warnings: Vec<String>,
    /// What stands if the call fails: the state and the number of children at the last flush.
    pub flushed: (State, usize),
    /// The first reserved name that the stage tried to write.
    pub sealed: Option<String>,
}

thread_local! {
    static NODE: RefCell<Option<Node>> = const { RefCell::new(None) };
}

impl Node {
    pub fn lend<T>(&mut self, run: impl FnOnce() -> T) -> T {
        NODE.set(Some(std::mem::take(self)));
        let result = run();
        *self = NODE.take().expect("a stage under test cannot run another");
        result
    }

    /// The state as the stage sees it, its own uncommitted writes included.
    pub fn visible(&mut self) -> &State {
        let state = self.call.as_mut().map_or(&mut self.state, |call| &mut call.state);
        state.retain(|_, entry| entry.expires.is_none_or(|at| at > self.now));
        state
    }
}

impl Call {
    pub fn check_meta(&mut self, name: &str) {
        if RESERVED.iter().any(|prefix| name.starts_with(prefix)) {
            self.sealed.get_or_insert_with(|| name.into());
        }
    }

    pub fn emit(
        &mut self,
        payload: &[u8],
        kind: Option<&str>,
        meta: &[(String, String)],
        now: u64,
    ) {
        meta.iter().for_each(|(name, _)| self.check_meta(name));
        let mut child = TestMessage {
            payload: payload.into(),
            kind: kind.unwrap_or(&self.message.kind).into(),
            timestamp: now,
            id: None,
            content_key: None,
            verified: false,
            signature: None,
            signed_bytes: Vec::new(),
            ..self.message.clone()
        };
        child.metadata.extend(meta.iter().cloned());
        self.children.push(child);
    }

    pub fn flush(&mut self) {
        // The real host has already stopped a call that wrote a reserved name.
        if self.sealed.is_none() {
            self.flushed = (self.state.clone(), self.children.len());
        }
    }
}

pub(super) fn with_node<T>(act: impl FnOnce(&mut Node) -> T) -> T {
    NODE.with_borrow_mut(|node| {
        act(node
            .as_mut()
            .expect("no host here; run the stage through stagehost_sdk::testing::Stage"))
    })
}

pub(super) fn with_call<T>(act: impl FnOnce(&mut Call) -> T) -> T {
    with_node(|node| {
        act(node.call.as_mut().expect("init can neither use a message nor write state"))
    })
}
