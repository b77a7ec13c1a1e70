//! No configuration aborts a reload.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| shvhub::fuzz_config(text));
