//! A request, a response or a signal on its way. Each gets a new header, and its body is passed on
//! as the bytes that came.

pub(super) mod ambiguity;
mod forwarding;
pub(super) mod interruption;
pub(super) mod progress;
pub(super) mod requests;
pub(super) mod responses;
pub(super) mod signal_run;
pub(super) mod signals;
mod user_id;
