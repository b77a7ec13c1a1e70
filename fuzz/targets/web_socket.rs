//! No WebSocket frames abort the broker, however they are split.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<&[u8]>)| shvhub::fuzz_web_socket(input.0, &input.1));
