//! One answer for programs with and without an async runtime.

use std::pin::Pin;
use std::task::{Context, Poll};

/// Work that is done when it is awaited, on any runtime, or when [`wait`](Self::wait) is called.
#[must_use = "nothing happens until it is awaited or waited for"]
pub struct Pending<T>(Pin<Box<dyn Future<Output = T> + Send>>);

impl<T> Pending<T> {
    pub(super) fn new(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self(Box::pin(work))
    }

    /// Blocks this thread until it is done.
    pub fn wait(self) -> T {
        pollster::block_on(self)
    }
}

impl<T> Future for Pending<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.0.as_mut().poll(cx)
    }
}
