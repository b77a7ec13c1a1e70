//! The one RPC client, over any stream or over a link in memory. The commands and the services use
//! it, and so have no powers but those of the methods that they call.

mod call;
mod caller;
pub(crate) mod discovery;
pub(crate) mod file;
mod framed;
mod session;
mod tab;
#[cfg(test)]
mod tests;

pub(crate) use self::call::{Call, Failure, Signal, refusal_of_request};
pub(crate) use self::caller::{Caller, Inbox};
pub(crate) use self::framed::{Receiver, Sender, split};
pub(crate) use self::session::{Client, result_of};
pub(crate) use self::tab::{Held, Tab};
