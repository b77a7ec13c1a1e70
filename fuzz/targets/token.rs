//! No text passes for a token, or aborts the broker.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| shvhub::fuzz_token(text));
