#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| stagehost::properties::packets(data));
