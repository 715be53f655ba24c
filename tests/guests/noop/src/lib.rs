//! Continues every message, and exports no timer.

use stagehost_sdk::{Message, NoConfig, Result, Verdict};

fn pass(_: &mut Message, _: &NoConfig) -> Result<Verdict> {
    Ok(Verdict::Continue)
}

stagehost_sdk::stage!(pass);
