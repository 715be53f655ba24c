//! What one Wasm stage adds to a pipeline.

use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine, Store};

use crate::compare::{Target::*, heading, judge, micros};
use crate::measure::{Run, guest};
use crate::peers::Extism;
use crate::process::{Site, time_each};
use crate::readings::{reading, write_file};

/// A difference between two runs is steadier over several stages.
const STAGES: usize = 10;

mod wit {
    wasmtime::component::bindgen!({ path: "wit", world: "plugin" });
}

pub fn no_op(run: &Run) {
    let (site, mut bare, mut extism) = (Site::new(), bare_call(), run.full.then(Extism::new));
    let config = |stages| {
        let entries = (0..stages).map(|n| format!("{{ name = 's{n}', wasm = 'noop.wasm' }},"));
        format!("pipelines.p = {{ from = 'stdin', stages = [{}] }}", entries.collect::<String>())
    };
    for size in run.sizes() {
        let (target, count, payload) = (heading(size), run.count(500_000, size), reading(0, size));
        write_file(&site.path("in"), count, size);
        let [ours, bare, extism] = run.medians(|| {
            let [with, without] =
                [STAGES, 0].map(|n| site.per_message(&config(n), "in", count, count).cpu);
            let theirs =
                extism.as_mut().map(|it| time_each(count / 5, || it.call(payload.as_bytes())));
            let bare = time_each(count * 2, || bare(payload.as_bytes()));
            [(with - without) / STAGES as f64, bare, theirs.unwrap_or_default()]
        });
        micros("CPU that a no-op stage adds to a running node", ours);
        micros("a bare typed wasmtime call, with fuel", bare);
        judge("  times that", ours / bare, target(AtMost(1.5)));
        if run.full {
            micros("an Extism call, with fuel", extism);
            judge("  times faster than that", extism / ours, target(AtLeast(10.0)));
        }
    }
}

/// The same guest, with no deadline, no limit on memory and no host behind its imports.
fn bare_call() -> impl FnMut(&[u8]) {
    const FUEL: u64 = 1_000_000_000;
    let engine = Engine::new(Config::new().consume_fuel(true).concurrency_support(false)).unwrap();
    let component = Component::from_file(&engine, guest("noop")).unwrap();
    let (mut linker, mut store) = (Linker::new(&engine), Store::new(&engine, ()));
    linker.define_unknown_imports_as_traps(&component).unwrap();
    store.set_fuel(FUEL).unwrap();
    let plugin = wit::Plugin::instantiate(&mut store, &component, &linker).unwrap();
    plugin.stagehost_stage_stage().call_init(&mut store, "{}").unwrap().unwrap();
    move |payload| {
        store.set_fuel(FUEL).unwrap();
        let verdict = plugin.stagehost_stage_stage().call_process(&mut store, payload).unwrap();
        assert!(matches!(verdict, wit::exports::stagehost::stage::stage::Verdict::Continue));
    }
}
