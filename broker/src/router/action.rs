//! What the router asks the server to do.

use std::path::PathBuf;

use super::message::{ClientId, LinkId};
use crate::store::Change;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The router has forgotten this link. Try once to write its last bytes, and close it.
    Close(LinkId, Vec<u8>),
    /// What the system still holds for this line belongs to a session that has ended.
    DiscardOutput(LinkId),
    /// Store these together, and answer with `Router::saved`. One batch is out at a time.
    Save(Vec<Change>),
    /// Read the configuration again, and answer with `Router::reloaded`.
    Reload,
    Port(PortRequest),
}

/// Those with a ticket are answered with `Router::port_answered`.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum PortRequest {
    /// With a client, the release ends when that leaves.
    Release {
        ticket: u64,
        path: PathBuf,
        client: Option<ClientId>,
    },
    /// A client that holds a release of the port ends only its own.
    Resume {
        ticket: u64,
        path: PathBuf,
        client: ClientId,
    },
    ClientLeft(ClientId),
}
