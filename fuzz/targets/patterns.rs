//! Any patterns can be added, matched and removed.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: (Vec<&str>, &str, [&str; 2])| shvhub::fuzz_patterns(&input.0, input.1, input.2));
