//! A user's program, which `scripts/test-install` builds against the packaged crate. It runs the
//! config that `stagehost init` writes, with a native stage after the Wasm one.

use stagehost::{Config, Context, Node, Verdict};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut builder = Node::builder(Config::load("stagehost.toml")?);
    builder.pipeline("readings")?.insert_before("sign", "shout", |cx: &mut Context| {
        cx.set_payload(cx.payload().to_ascii_uppercase());
        Verdict::Continue
    })?;
    builder.start()?.finish().wait()?;
    Ok(())
}
