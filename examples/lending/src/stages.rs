//! Two stages of the service's own, placed among the built-ins. Nobody can forge `auth.*`.

use stagehost_sdk::{Message, Result, Verdict, host};

/// After `auth`, so it also sees attempts that are turned away before they are recorded.
pub fn audit(message: &Message) -> Result<Verdict> {
    let [client, tenant, actor, trace] = ["client", "tenant", "actor-type", "trace-id"]
        .map(|name| message.meta(&format!("auth.{name}")).unwrap_or_default());
    host::info(format!(
        "{client} ({actor} of {tenant}) asks for {}, trace {trace}",
        message.kind()
    ));
    Ok(Verdict::Continue)
}

/// Before `invoke`. A borrower is an account such as `acme:1001`, which the bank will pay, so a
/// tenant may name only its own.
pub fn isolation(message: &Message) -> Result<Verdict> {
    let borrower: String = message.field("/borrower")?.ok_or("no borrower")?;
    let owner = borrower.split_once(':').map(|(owner, _)| owner.to_owned());
    Ok(Verdict::keep_if(
        owner.is_some() && owner == message.meta("auth.tenant"),
        "foreign_borrower",
    ))
}
