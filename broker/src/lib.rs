//! The inside of the `shvhub` program. This is not a library API: nothing here is stable.
//!
//! Imports point one way: `cli` → `services` → `client` → `server` → `router` → `auth` → `store`,
//! `config`. The modules beside those serve them all.

// Each service has its own use for the code that they share. Dead code is found with all features on.
#![cfg_attr(
    not(all(feature = "console", feature = "history", feature = "mqtt", feature = "nats", feature = "update")),
    allow(dead_code, unused_imports)
)]

mod auth;
mod cli;
mod client;
mod config;
mod der;
mod files;
#[cfg(feature = "fuzzing")]
mod fuzzing;
mod pattern;
mod router;
mod server;
mod services;
mod store;
mod system_users;
mod text;
mod types;
mod url;

#[doc(hidden)]
pub use cli::run;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use {
    fuzzing::{fuzz_config, fuzz_patterns, fuzz_token, fuzz_url},
    router::fuzz_router,
    server::fuzz_web_socket,
    services::fuzz_http,
};
