//! The one RPC client, over any stream or over a link in memory. The commands and the services use
//! it, and so have no powers but those of the methods that they call.

mod call;
mod caller;
mod decoding;
pub(crate) mod file;
mod framed;
mod memory_account;
mod method;
mod search;
mod session;
#[cfg(test)]
mod tests;
pub(crate) mod walk;

pub(crate) use self::call::{Answer, Call, Failure, Signal, Timeout, refusal_of_request};
pub(crate) use self::caller::Caller;
pub(crate) use self::decoding::decode;
pub(crate) use self::framed::{Receiver, Sender, split};
pub(crate) use self::memory_account::{AccountedBytes, MemoryAccount};
pub(crate) use self::method::{Method, Methods};
pub(crate) use self::search::{Listing, Matches, Search};
pub(crate) use self::session::{Client, result_of};
