//! Ops that test the sandbox's limits.

use std::hint::black_box;
use std::net::{TcpListener, UdpSocket};

use serde_json::{Value, json};

pub fn trap() -> ! {
    #[cfg(target_arch = "wasm32")]
    std::arch::wasm32::unreachable();
    #[cfg(not(target_arch = "wasm32"))]
    std::process::abort();
}

pub fn spin() -> ! {
    loop {
        black_box(());
    }
}

/// Uses its result after the call, so that the optimiser cannot make it a loop.
pub fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(recurse(depth + 1)) + 1 }
}

/// Grows memory without filling it, which would run out of fuel first.
pub fn allocate(bytes: usize) -> Vec<u8> {
    black_box(Vec::with_capacity(bytes))
}

pub fn wasi(file: &str) -> Value {
    json!({
        "env": std::env::vars().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>(),
        "args": std::env::args().collect::<Vec<_>>(),
        "read-dir": std::fs::read_dir("/").is_ok(),
        "read-file": std::fs::read(file).is_ok(),
        "tcp": TcpListener::bind("127.0.0.1:0").is_ok(),
        "udp": UdpSocket::bind("127.0.0.1:0").is_ok(),
    })
}
