//! Lending a serial port to another program: `.broker:releasePort` and `resumePort`.

use std::path::PathBuf;

use shvhub_chainpack::Raw;
use tracing::info;

use super::link::ClientId;
use super::message::{Refusal, Request};
use super::persist::Requester;
use super::{Action, Now, Router};
use crate::auth::AUDIT;

const MOST_WAITING: usize = 64;

/// What only the keeper of the ports can do. All but `ClientLeft` get a [`Router::port_answered`].
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum PortRequest {
    /// With a client, the release ends when that leaves.
    Release {
        ticket: u64,
        path: PathBuf,
        client: Option<ClientId>,
    },
    Resume {
        ticket: u64,
        path: PathBuf,
    },
    ClientLeft(ClientId),
}

impl Router {
    pub(super) fn release_port(&mut self, request: &Request<'_>, param: Raw<'_>) -> Result<(), Refusal> {
        let alone = param.decode::<&str>().map(|path| (path, false));
        let (path, is_for_session) = alone
            .or_else(|_| param.decode::<(&str, bool)>())
            .map_err(|_| Refusal::invalid("the parameter is a port's path, or a List of that and a Bool"))?;
        let ticket = self.wait_for_port(request, path)?;
        info!(target: AUDIT, port = path, by = &*self.user_of(request.from), "a port's release was asked for");

        let session = self.links[request.from].session_mut().filter(|_| is_for_session);
        let client = session.map(|session| {
            session.holds_ports = true;
            session.client
        });
        self.actions.push_back(Action::Port(PortRequest::Release { ticket, path: path.into(), client }));
        Ok(())
    }

    pub(super) fn resume_port(&mut self, request: &Request<'_>, param: Raw<'_>) -> Result<(), Refusal> {
        let path = param.as_str().ok_or(Refusal::invalid("the parameter is a port's path"))?;
        let ticket = self.wait_for_port(request, path)?;
        info!(target: AUDIT, port = path, by = &*self.user_of(request.from), "a port's return was asked for");
        self.actions.push_back(Action::Port(PortRequest::Resume { ticket, path: path.into() }));
        Ok(())
    }

    fn wait_for_port(&mut self, request: &Request<'_>, path: &str) -> Result<u64, Refusal> {
        let longest = self.config.limits.path_length;
        if path.len() > longest {
            return Err(Refusal::invalid(self.over_limit("the port's path is too long", "pathLength", longest)));
        }
        if self.port_requests.len() >= MOST_WAITING {
            return Err(Refusal::later("too many requests for ports are in progress"));
        }
        self.last_port_ticket += 1;
        self.port_requests.insert(self.last_port_ticket, Requester::new(request, self.links[request.from].epoch));
        Ok(self.last_port_ticket)
    }

    /// The outcome is whether the request changed anything.
    pub(crate) fn port_answered(&mut self, ticket: u64, outcome: Result<bool, String>, now: Now) {
        self.now = now;
        if let Some(requester) = self.port_requests.remove(&ticket) {
            self.answer_late(&requester, outcome.map(Into::into).map_err(Refusal::failed));
            self.settle();
        }
    }
}
