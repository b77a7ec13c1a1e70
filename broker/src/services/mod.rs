//! What the broker offers beyond SHV. Each service is an ordinary client with a role, over a link in
//! memory and off the router's thread. So a service that stalls is only a slow peer.

#[cfg(feature = "console")]
mod http;

#[cfg(feature = "fuzzing")]
pub use self::http::fuzz::fuzz_http;
use crate::server::HttpService;

#[cfg(feature = "console")]
pub(crate) const HTTP: Option<HttpService> = Some(|connection| Box::pin(http::serve(connection)));
#[cfg(not(feature = "console"))]
pub(crate) const HTTP: Option<HttpService> = None;
