//! Write a stagehost stage as one plain function.
//!
//! ```
//! use stagehost_sdk::{Message, Result, Verdict, testing::Stage};
//!
//! #[derive(serde::Deserialize)]
//! struct Config {
//!     min: f64,
//! }
//!
//! fn keep(message: &mut Message, config: &Config) -> Result<Verdict> {
//!     let degrees: f64 = message.field("/temperature")?.ok_or("no temperature")?;
//!     Ok(Verdict::keep_if(degrees >= config.min, "too_cold"))
//! }
//!
//! stagehost_sdk::stage!(keep);
//!
//! let mut stage = Stage::new(keep, r#"{"min": 20}"#).unwrap();
//! assert_eq!(stage.process(r#"{"temperature": 3}"#).verdict, Verdict::drop("too_cold"));
//! ```

#![warn(missing_docs)]

pub mod host;
#[cfg(feature = "http")]
pub mod http;
mod message;
mod pointer;
mod stage;
pub mod state;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;
#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod wasm;

// Both offer the same `message`, `state` and `host` functions.
#[cfg(not(target_arch = "wasm32"))]
use testing::imports;
#[cfg(target_arch = "wasm32")]
use wasm::plugin::stagehost::stage as imports;

pub use message::Message;
pub use pointer::Pointer;
#[doc(hidden)]
pub use stage::Functions;
pub use stage::{Error, NoConfig, Result, Verdict};
