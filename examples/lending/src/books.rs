//! What the service keeps in state. No key names a tenant: the host keeps each one's apart.

use serde::{Deserialize, Serialize};
use stagehost_sdk::{Result, state};

/// The parameters of `lending.make_offer`.
#[derive(Deserialize, Serialize)]
pub struct Terms {
    pub loan_id: String,
    pub borrower: String,
    pub amount: u64,
    pub months: u32,
}

#[derive(Deserialize, Serialize)]
pub struct Loan {
    #[serde(flatten)]
    pub terms: Terms,
    pub status: String,
    pub collateral: Option<Collateral>,
}

#[derive(Deserialize, Serialize)]
pub struct Collateral {
    pub asset: String,
    pub value: u64,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Borrower {
    /// The sum of the offers that stand, and of those that were accepted.
    pub exposure: u64,
    pub accepted: u32,
}

impl Loan {
    pub fn find(id: &str) -> Result<Option<Self>> {
        state::get_json(&format!("loan/{id}"))
    }

    pub fn save(&self) -> Result {
        state::set_json(&format!("loan/{}", self.terms.loan_id), self, None)
    }
}

impl Borrower {
    pub fn of(terms: &Terms) -> Result<Self> {
        Ok(state::get_json(&format!("borrower/{}", terms.borrower))?.unwrap_or_default())
    }

    pub fn update(terms: &Terms, change: impl FnOnce(&mut Self)) -> Result {
        let mut borrower = Self::of(terms)?;
        change(&mut borrower);
        state::set_json(&format!("borrower/{}", terms.borrower), &borrower, None)
    }
}
