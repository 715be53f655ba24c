//! A running node that serves HTTP.

use std::net::SocketAddr;

use super::sender::{Answer, address, get, post};
use super::{Process, Project};

pub struct Served {
    pub node: Process,
    pub project: Project,
    pub at: SocketAddr,
}

impl Served {
    pub fn start(project: Project) -> Self {
        Self::once_ready(project.start(), project)
    }

    /// For a node that was started in some other way.
    pub fn once_ready(node: Process, project: Project) -> Self {
        node.wait_for_log(" ready");
        node.wait_for("it says where it listens", || project.status()["ready"] == true);
        Self { at: address(&project), node, project }
    }

    #[track_caller]
    pub fn get(&self, path: &str, headers: &[&str]) -> Answer {
        get(self.at, path, headers)
    }

    #[track_caller]
    pub fn post(&self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
        post(self.at, path, headers, body)
    }
}
