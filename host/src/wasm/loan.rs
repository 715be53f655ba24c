//! Lends a `Context` to a `Store`, whose data cannot borrow, for the length of one call.

use std::ptr::NonNull;

use wasmtime::Store;

use super::host::Host;
use crate::pipeline::Context;

/// Points to a context only while [`lend`] is running.
#[derive(Default)]
pub(super) struct Loan(Option<NonNull<Context<'static>>>);

// SAFETY: it stands for a `&mut Context`, which is `Send`, as checked below.
unsafe impl Send for Loan {}

const _: () = {
    const fn is_send<T: Send>() {}
    is_send::<&mut Context<'_>>();
};

impl Loan {
    /// Runs `work` on the context. It must accept any lifetime, so it can neither keep a
    /// borrow from the context nor put one into it.
    #[inline]
    pub fn with<T>(&mut self, work: impl FnOnce(&mut Context<'_>) -> T) -> wasmtime::Result<T> {
        let Some(mut cx) = self.0 else { wasmtime::bail!("the host was called between calls") };
        // SAFETY: only `lend` sets the pointer. It holds the exclusive borrow that the pointer
        // came from, does not use it, and clears the pointer before it returns or unwinds.
        // Nothing moves a `Loan` out of its store, and `&mut self` rules out a second use
        // while this one lasts.
        Ok(work(unsafe { cx.as_mut() }))
    }
}

#[inline]
pub(super) fn lend<T>(
    store: &mut Store<Host>,
    cx: &mut Context<'_>,
    work: impl FnOnce(&mut Store<Host>) -> T,
) -> T {
    struct Lent<'a>(&'a mut Store<Host>);

    impl Drop for Lent<'_> {
        fn drop(&mut self) {
            self.0.data_mut().loan.0 = None;
        }
    }

    store.data_mut().loan.0 = Some(NonNull::from(cx).cast());
    let lent = Lent(store);
    work(lent.0)
}
