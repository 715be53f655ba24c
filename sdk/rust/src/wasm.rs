//! The glue between a stage's functions and the component's exports. Not a public API.

use std::cell::RefCell;

use serde::de::DeserializeOwned;

use crate::stage::Instance;
use crate::{Functions, Verdict, host};

pub mod plugin {
    wit_bindgen::generate!({
        path: "wit",
        world: "plugin",
        pub_export_macro: true,
        export_macro_name: "export_stage",
    });
}

/// A world of its own, which the linker merges with `plugin` only in stages that tick.
pub mod timer {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package stagehost:sdk; world ticks { export stagehost:stage/timer@1.0.0; }",
        world: "stagehost:sdk/ticks",
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_timer",
    });
}

pub use plugin::exports::stagehost::stage::stage::{Guest, Verdict as WitVerdict};
pub use timer::exports::stagehost::stage::timer::Guest as TimerGuest;

const NOT_STARTED: &str = "the stage was called before a successful init";

thread_local! {
    static INSTANCE: RefCell<Option<Box<dyn Instance>>> = const { RefCell::new(None) };
}

pub fn init<C: DeserializeOwned + 'static>(
    functions: Functions<C>,
    config: &str,
) -> Result<(), String> {
    // wasm32-unknown-unknown has no stderr, and a trap carries no text.
    std::panic::set_hook(Box::new(|panic| {
        let text = panic.payload_as_str().unwrap_or("a value that is not text");
        match panic.location() {
            Some(place) => host::error(format!("panicked at {place}: {text}")),
            None => host::error(format!("panicked: {text}")),
        }
    }));
    INSTANCE.set(Some(functions.start(config)?));
    Ok(())
}

pub fn process(payload: Vec<u8>) -> WitVerdict {
    INSTANCE.with_borrow(|instance| match instance.as_ref().map(|it| it.process(payload)) {
        Some(Verdict::Continue) => WitVerdict::Continue,
        Some(Verdict::Drop(reason)) => WitVerdict::Drop(reason),
        Some(Verdict::Fail(text)) => WitVerdict::Fail(text),
        None => WitVerdict::Fail(NOT_STARTED.into()),
    })
}

pub fn tick(closing: bool) -> Result<(), String> {
    INSTANCE.with_borrow(|instance| instance.as_ref().ok_or(NOT_STARTED)?.tick(closing))
}

#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($functions:expr) => {
        const _: () = {
            struct __Stage;

            impl $crate::wasm::Guest for __Stage {
                fn init(
                    config: ::std::string::String,
                ) -> $crate::Result<(), ::std::string::String> {
                    $crate::wasm::init($functions, &config)
                }

                fn process(payload: ::std::vec::Vec<u8>) -> $crate::wasm::WitVerdict {
                    $crate::wasm::process(payload)
                }
            }

    $crate::wasm::plugin::export_stage!(__Stage with_types_in $crate::wasm::plugin);
        };
    };
    ($functions:expr, $tick:expr) => {
        $crate::__export!($functions);

        const _: () = {
            struct __Timer;

            impl $crate::wasm::TimerGuest for __Timer {
                fn tick(closing: bool) -> $crate::Result<(), ::std::string::String> {
                    $crate::wasm::tick(closing)
                }
            }

    $crate::wasm::timer::export_timer!(__Timer with_types_in $crate::wasm::timer);
        };
    };
}
