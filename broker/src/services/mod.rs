//! What the broker offers beyond routing. Each service is an ordinary client with a role, over a link in
//! memory and off the router's thread. So a service that stalls is only a slow peer.
//!
//! What they share lies below them: `host` runs them, and `mirror` knows the devices. `supervisor` puts them together.

#[cfg(any(feature = "mqtt", feature = "nats"))]
mod bridge;
#[cfg(any(feature = "mqtt", feature = "nats"))]
mod dialing;
#[cfg(feature = "fleet")]
mod fleet;
#[cfg(feature = "history")]
pub(crate) mod history;
mod host;
#[cfg(feature = "console")]
mod http;
mod json;
mod json_writer;
mod mirror;
#[cfg(feature = "mqtt")]
mod mqtt;
#[cfg(feature = "nats")]
mod nats;
mod supervisor;
#[cfg(all(test, feature = "console", feature = "history", feature = "mqtt", feature = "nats", feature = "update"))]
mod tests;
#[cfg(feature = "update")]
pub(crate) mod update;

#[cfg(feature = "fuzzing")]
pub use self::http::fuzz::fuzz_http;
pub(crate) use self::supervisor::Services;
use crate::server::HttpService;

#[cfg(feature = "console")]
pub(crate) const HTTP: Option<HttpService> = Some(|connection| Box::pin(http::serve(connection)));
#[cfg(not(feature = "console"))]
pub(crate) const HTTP: Option<HttpService> = None;
