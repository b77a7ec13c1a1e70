//! No HTTP request, JSON call or value to show aborts the broker.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| shvhub::fuzz_http(bytes));
