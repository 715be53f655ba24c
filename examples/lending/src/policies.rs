//! Policies that need the books, and so cannot be Cedar. A drop blocks.

use stagehost_sdk::{Message, Result, Verdict};

use crate::books::{Borrower, Terms};

const MOST_TO_ONE_BORROWER: u64 = 150_000;

pub fn exposure(message: &Message) -> Result<Verdict> {
    let terms: Terms = message.json()?;
    let after = Borrower::of(&terms)?.exposure.saturating_add(terms.amount);
    Ok(Verdict::keep_if(after <= MOST_TO_ONE_BORROWER, "the borrower would owe too much"))
}

/// Asked only when `large-loans.cedar` warns.
pub fn track_record(message: &Message) -> Result<Verdict> {
    let known = Borrower::of(&message.json()?)?.accepted > 0;
    Ok(Verdict::keep_if(known, "a first loan cannot be a large one"))
}
