//! No URL aborts the program.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| shvhub::fuzz_url(text));
