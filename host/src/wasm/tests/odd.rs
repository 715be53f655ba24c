//! Components that no SDK would build, in the text format.

/// The parts of a stage that continues every message.
#[derive(Clone, Copy)]
pub struct Odd<'a> {
    /// Items of the component, ahead of its module.
    pub imports: &'a str,
    /// Exports of the core instance `host`, which the module can import.
    pub host: &'a str,
    /// Items of the module, ahead of the rest.
    pub module: &'a str,
    /// The body of `process`. `$len` is the length of the payload.
    pub process: &'a str,
    pub payload_type: &'a str,
    pub process_name: &'a str,
    pub interface: &'a str,
    /// Items of the component, after the rest.
    pub exports: &'a str,
}

pub const STAGE: Odd<'static> = Odd {
    imports: "",
    host: "",
    module: "",
    process: "",
    payload_type: "(list u8)",
    process_name: "process",
    interface: "stagehost:stage/stage@1.0.0",
    exports: "",
};

/// A stage that can call `$timer` for a pollable, and wait with `$block` or `$poll`.
pub const WAITER: Odd<'static> = Odd {
    imports: r#"
        (import "wasi:io/poll@0.2.0" (instance $io
          (export "pollable" (type $p (sub resource)))
          (export "[method]pollable.block" (func (param "self" (borrow $p))))
          (export "poll" (func (param "in" (list (borrow $p))) (result (list u32))))))
        (alias export $io "pollable" (type $pollable))
        (import "wasi:clocks/monotonic-clock@0.2.0" (instance $clock
          (export "pollable" (type $p (eq $pollable)))
          (export "subscribe-duration" (func (param "when" u64) (result (own $p))))))
        (core func $timer (canon lower (func $clock "subscribe-duration")))
        (core func $block (canon lower (func $io "[method]pollable.block")))
        (core func $poll (canon lower (func $io "poll") (memory $memory) (realloc $realloc)))"#,
    host: r#"(export "timer" (func $timer)) (export "block" (func $block))
        (export "poll" (func $poll))"#,
    module: r#"
        (import "host" "timer" (func $timer (param i64) (result i32)))
        (import "host" "block" (func $block (param i32)))
        (import "host" "poll" (func $poll (param i32 i32 i32)))"#,
    ..STAGE
};

impl Odd<'_> {
    /// Address 0 holds zeroes, which read as both `ok` and `continue`.
    pub fn build(self) -> Vec<u8> {
        let Self { imports, host, module, process, payload_type, process_name, interface, exports } =
            self;
        let text = format!(
            r#"(component
              (core module $heap
                (memory (export "memory") 1)
                (func (export "realloc") (param i32 i32 i32 i32) (result i32) i32.const 1024))
              (core instance $heap (instantiate $heap))
              (alias core export $heap "memory" (core memory $memory))
              (alias core export $heap "realloc" (core func $realloc))
              {imports}
              (core module $main
                (import "host" "memory" (memory 1))
                {module}
                (func (export "init") (param i32 i32) (result i32) i32.const 0)
                (func (export "process") (param i32) (param $len i32) (result i32)
                  {process} i32.const 0))
              (core instance $main (instantiate $main
                (with "host" (instance (export "memory" (memory $memory)) {host}))))
              (type $verdict (variant (case "continue") (case "drop" string) (case "fail" string)))
              (func $init (param "config" string) (result (result (error string)))
                (canon lift (core func $main "init") (memory $memory) (realloc $realloc)))
              (func $process (param "payload" {payload_type}) (result $verdict)
                (canon lift (core func $main "process") (memory $memory) (realloc $realloc)))
              (instance $stage
                (export "verdict" (type $verdict))
                (export "init" (func $init))
                (export "{process_name}" (func $process)))
              (export "{interface}" (instance $stage))
              {exports})"#
        );
        wat::parse_str(text).unwrap()
    }
}

/// A core module that carries the WIT of the world `plugin`.
pub fn core_module(items: &str) -> Vec<u8> {
    let mut wit = String::new();
    for payload in wasmparser::Parser::new(0).parse_all(&super::guest("threshold-core")) {
        if let wasmparser::Payload::CustomSection(section) = payload.unwrap()
            && section.name().starts_with("component-type")
        {
            let data: String = section.data().iter().map(|byte| format!("\\{byte:02x}")).collect();
            wit += &format!(r#"(@custom "{}" "{data}")"#, section.name());
        }
    }
    let text = format!(
        r#"(module {items} {wit}
          (memory (export "memory") 1)
          (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
            (i32.shl (memory.grow (i32.const 1)) (i32.const 16)))
          (func (export "stagehost:stage/stage@1.0.0#init") (param i32 i32) (result i32)
            i32.const 0))"#
    );
    wat::parse_str(text).unwrap()
}
