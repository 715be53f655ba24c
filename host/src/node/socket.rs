//! The socket through which commands reach a running node.

use std::{io, path::Path};

use super::Remote;

pub(super) fn serve(_: &Path, _: Remote) -> io::Result<impl Future<Output = ()> + Send + use<>> {
    Ok(std::future::pending())
}
