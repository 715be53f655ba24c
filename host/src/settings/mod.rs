//! Values that the settings of stages, connectors and the node have in common.

mod forms;
mod json;
mod quantities;
mod strings;
mod suggest;

pub(crate) use forms::{KindsOr, List, Off, ShortOr};
pub(crate) use json::Json;
pub(crate) use quantities::{Count, Period, Size, Within};
pub(crate) use strings::{Grant, KeyText, Name, Secret, Sha256Hex};
pub(crate) use suggest::suggest;
