//! The inside of the `shvhub` program. This is not a library API: nothing here is stable.
//!
//! Imports point one way: `cli` → `services` → `client` → `server` → `router` → `auth` → `store`,
//! `config`. The modules `pattern`, `text` and `url` serve them all.

mod auth;
mod cli;
mod client;
mod config;
mod pattern;
mod router;
mod server;
mod services;
mod store;
mod text;
mod url;

#[doc(hidden)]
pub use cli::run;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use router::fuzz_router;
