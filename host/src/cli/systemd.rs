//! What a service of `Type=notify` tells systemd.

use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, ffi::OsStr, io, time::Duration};

const PATIENCE: Duration = Duration::from_secs(5);

/// Lets `systemctl start` return. With no service manager, it does nothing.
pub(super) fn announce_start() {
    let Some(socket) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    if let Err(error) = send(&socket, "READY=1") {
        tracing::warn!("cannot reach the service manager at {}: {error}", socket.display());
    }
}

fn send(to: &OsStr, state: &str) -> io::Result<usize> {
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.send_to_addr(state.as_bytes(), &address(to)?)
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
