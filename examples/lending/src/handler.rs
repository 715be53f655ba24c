//! The actions. The host has checked the caller, the schema, the policies and the move, so they
//! only do the business. The payload that they leave is the result, and a drop is a refusal.

use serde_json::json;
use stagehost_sdk::{Message, Result, Verdict, state};

use crate::books::{Borrower, Collateral, Loan, Terms};

const PERCENT_A_YEAR: f64 = 6.0;
/// A larger loan needs collateral of its own value.
const MOST_UNSECURED: u64 = 20_000;

pub fn handle(message: &mut Message) -> Result<Verdict> {
    let on_a_loan = match message.kind().as_str() {
        "lending.quote" => return quote(message),
        "lending.make_offer" => return make_offer(message),
        "lending.withdraw_offer" => withdraw_offer,
        "lending.accept_offer" => accept_offer,
        "lending.pledge" => pledge,
        "lending.release" => release,
        "lending.get_loan" => get_loan,
        other => return Err(format!("there is no handler for {other}").into()),
    };
    let id: String = message.field("/loan_id")?.ok_or("no loan_id")?;
    match Loan::find(&id)? {
        Some(loan) => on_a_loan(message, loan),
        None => Ok(Verdict::drop("no_such_loan")),
    }
}

/// This one has no schema, so it checks its parameters itself.
fn quote(message: &mut Message) -> Result<Verdict> {
    let (amount, months) = (message.field::<f64>("/amount"), message.field("/months"));
    let (Ok(Some(amount)), Ok(Some(months @ 1..=360))) = (amount, months) else {
        return Ok(Verdict::drop("bad_terms"));
    };
    let rate = PERCENT_A_YEAR / 1200.0;
    let monthly = amount * rate / (1.0 - (1.0 + rate).powi(-months));
    message.set_json(&json!({ "monthly": (monthly * 100.0).round() / 100.0 }))?;
    Ok(Verdict::Continue)
}

fn make_offer(message: &mut Message) -> Result<Verdict> {
    let terms: Terms = message.json()?;
    Borrower::update(&terms, |it| it.exposure += terms.amount)?;
    change(message, "loan.offered", Loan { terms, status: "offered".into(), collateral: None })
}

fn withdraw_offer(message: &mut Message, loan: Loan) -> Result<Verdict> {
    Borrower::update(&loan.terms, |it| it.exposure -= loan.terms.amount)?;
    change(message, "loan.withdrawn", Loan { status: "withdrawn".into(), ..loan })
}

fn accept_offer(message: &mut Message, loan: Loan) -> Result<Verdict> {
    let covered = loan.collateral.as_ref().map_or(0, |it| it.value);
    if loan.terms.amount > covered.max(MOST_UNSECURED) {
        return Ok(Verdict::drop("not_covered"));
    }
    Borrower::update(&loan.terms, |it| it.accepted += 1)?;
    change(message, "loan.accepted", Loan { status: "accepted".into(), ..loan })
}

fn pledge(message: &mut Message, loan: Loan) -> Result<Verdict> {
    let collateral: Collateral = message.json()?;
    let key = format!("asset/{}", collateral.asset);
    if loan.collateral.is_some() || state::get(&key).is_some() {
        return Ok(Verdict::drop("already_pledged"));
    }
    state::set_json(&key, &loan.terms.loan_id, None)?;
    change(message, "collateral.pledged", Loan { collateral: Some(collateral), ..loan })
}

fn release(message: &mut Message, mut loan: Loan) -> Result<Verdict> {
    let Some(collateral) = loan.collateral.take().filter(|_| loan.status != "accepted") else {
        return Ok(Verdict::drop("nothing_to_release"));
    };
    state::delete(&format!("asset/{}", collateral.asset));
    change(message, "collateral.released", loan)
}

fn get_loan(message: &mut Message, loan: Loan) -> Result<Verdict> {
    message.set_json(&loan)?;
    Ok(Verdict::Continue)
}

/// The loan as it now stands is the state, the result and the event.
fn change(message: &mut Message, event: &str, loan: Loan) -> Result<Verdict> {
    loan.save()?;
    message.set_json(&loan)?;
    message.emit_with(message.payload(), Some(event), &[]);
    Ok(Verdict::Continue)
}
