//! What a stage may use.

use std::fmt;

use crate::connectors::http::Origin;
use crate::settings::{Count, List, Period, Size};

const BASE_FUEL: u64 = 1_000_000_000;
const FUEL_PER_BYTE: u64 = 1_000;

pub(crate) const MAX_FILE: Size = Size::mib(256);
pub(super) const MAX_STACK: Size = Size::mib(1);
/// Each memory reserves gigabytes of address space, however small it is.
pub(super) const MAX_MEMORIES: usize = 16;
pub(super) const MAX_TABLES: usize = 128;
pub(super) const MAX_CORE_INSTANCES: usize = 1024;
pub(super) const MAX_RESOURCES: usize = 4096;
/// Above `MAX_RESOURCES`, so that a leak of WASI resources meets the limit that names it.
pub(super) const MAX_HANDLES: usize = 2 * MAX_RESOURCES;
pub(super) const MAX_RANDOM: Size = Size::mib(1);
pub(super) const MAX_HTTP_BODY: Size = Size::mib(16);
/// Of all the bodies that the host holds for an instance.
pub(super) const MAX_HTTP_HELD: Size = Size::mib(64);
pub(super) const MAX_HTTP_FIELDS: usize = 64 << 10;
pub(super) const MAX_HTTP_IN_FLIGHT: usize = 16;

/// The limits that a stage's entry can set.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Limits {
    /// For each call. `None` is a budget that grows with the payload.
    pub fuel: Option<u64>,
    /// For all memories and tables of an instance together.
    pub memory: Size,
    /// For each call.
    pub deadline: Period,
    /// Where it may send HTTP requests.
    pub allow_http: Vec<Origin>,
    /// Nothing that it does may have an effect, so it is denied even those.
    pub rehearsal: bool,
}

impl Limits {
    /// From the keys of these names.
    pub fn of(
        fuel: Option<Count>,
        memory: Option<Size>,
        deadline: Option<Period>,
        allow_http: Option<&List<Origin>>,
    ) -> Self {
        let default = Self::default();
        Self {
            fuel: fuel.map(|fuel| fuel.0),
            memory: memory.unwrap_or(default.memory),
            deadline: deadline.unwrap_or(default.deadline),
            allow_http: allow_http.cloned().unwrap_or_default().0,
            ..default
        }
    }

    /// The same, for a shadow or a trial.
    pub fn rehearsing(&self) -> Self {
        Self { rehearsal: true, ..self.clone() }
    }

    #[inline]
    pub fn fuel_for(&self, payload: usize) -> u64 {
        self.fuel.unwrap_or(BASE_FUEL + FUEL_PER_BYTE * payload as u64)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            fuel: None,
            memory: Size::mib(256),
            deadline: Period::secs(5),
            allow_http: Vec::new(),
            rehearsal: false,
        }
    }
}

impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.fuel {
            Some(fuel) => write!(f, "fuel {fuel}")?,
            None => write!(f, "fuel {BASE_FUEL} + {FUEL_PER_BYTE} a byte")?,
        }
        write!(f, ", memory {}, deadline {}", self.memory, self.deadline)
    }
}

/// What a guest may hand over at once: the largest payload or state value that could be
/// accepted, and the fields beside it.
pub(super) fn max_transfer(max_message: usize) -> Size {
    Size((max_message as u64).max(Size::mib(64).0).saturating_add(Size::mib(1).0))
}
