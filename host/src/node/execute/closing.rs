//! Ends an execution's stream: closes each pipeline that it reaches, and opens it again.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::node::{Error, Shared};
use crate::pipeline::Running;

/// A pipeline can be finishing for only one party. So executions take turns, and they give way
/// to the supervisor for good once the node is told to end.
#[derive(Default)]
pub(in crate::node) struct Closer {
    turn: Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    node_is_ending: bool,
    closing: Option<Running>,
}

impl Closer {
    /// Call before the supervisor is told to finish or drain.
    pub fn give_way(&self) {
        self.state.lock().node_is_ending = true;
        self.reopen();
    }

    /// What `work` queues comes before the node's end.
    pub(super) fn unless_ending<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let state = self.state.lock();
        (!state.node_is_ending).then(work)
    }

    /// False if the node's end came between. It has its own thread, so that an execution that
    /// is dropped or not polled leaves no pipeline closed.
    pub(super) async fn close(
        self: &Arc<Self>,
        node: &Arc<Shared>,
        first: &str,
    ) -> Result<bool, Error> {
        let (closer, node, first) = (self.clone(), node.clone(), first.to_owned());
        let (done, closed) = oneshot::channel();
        let close = move || done.send(closer.close_in_order(&node, &first));
        std::thread::Builder::new().name("close".into()).spawn(close).map_err(Error::failed)?;
        closed.await.map_err(Error::failed)
    }

    /// Upstream first, so that the end never overtakes a message.
    fn close_in_order(&self, node: &Shared, first: &str) -> bool {
        let _turn = self.turn.lock();
        let plan = node.plan();
        for name in plan.reached_from(|pipeline| pipeline.name == first) {
            let Some(door) = node.doors.get(name) else { continue };
            let mut state = self.state.lock();
            if state.node_is_ending {
                return false;
            }
            let finished = state.closing.insert(door.running.clone()).finish(false);
            drop(state);
            pollster::block_on(finished);
            self.reopen();
        }
        !self.state.lock().node_is_ending && !node.control.is_draining()
    }

    fn reopen(&self) {
        let mut state = self.state.lock();
        state.closing.take().inspect(Running::resume);
    }
}
