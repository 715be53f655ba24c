//! Has the kernel wake this side only once enough bytes are there. A broker writes each packet
//! alone, and to wake for each would cost more than all that is done with it.

use std::os::fd::{AsRawFd, RawFd};

use tokio::net::TcpStream;

/// It must not outlive its socket.
pub(super) struct LowWater {
    socket: RawFd,
    bytes: usize,
}

impl LowWater {
    pub fn of(socket: &TcpStream) -> Self {
        Self { socket: socket.as_raw_fd(), bytes: 1 }
    }

    /// A closed connection still wakes it, and a read still takes whatever is there. Only Linux
    /// is known to report what has already come when the mark is lowered.
    pub fn set(&mut self, bytes: usize) {
        if cfg!(target_os = "linux") && std::mem::replace(&mut self.bytes, bytes) != bytes {
            let value = bytes as libc::c_int;
            let (pointer, size) =
                ((&raw const value).cast(), size_of_val(&value) as libc::socklen_t);
            // SAFETY: the option is an integer, which outlives the call. If it fails, nothing changes.
            unsafe {
                libc::setsockopt(self.socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, pointer, size)
            };
        }
    }
}
