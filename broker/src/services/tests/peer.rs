//! One end of a connection to the router, which deals in whole payloads.

use std::sync::Arc;

use shvhub_chainpack::Value;
use shvhub_protocol::framing::block;

use crate::auth::Admission;
use crate::client::Call;
use crate::router::{LinkId, Listener, Now, Origin, Router};
use crate::url::Framing;

pub(super) const LOGIN_ID: i64 = 1;

/// All that the router has for a link now.
pub(super) fn take_output(router: &mut Router, link: LinkId, now: Now) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let slice @ [_, ..] = router.first_output(link) {
        let count = slice.len();
        bytes.extend_from_slice(slice);
        router.written(link, count, now);
    }
    bytes
}

pub(super) struct Peer {
    pub(super) link: LinkId,
    /// Frames for the router.
    output: Vec<u8>,
}

impl Peer {
    /// `bus` is the unique ID of a device on the one RS-485 bus. `options` is the inside of a CPON Map.
    pub(super) fn log_in(router: &mut Router, user: &str, options: &str, bus: Option<&str>, now: Now) -> Self {
        let mut listener = Listener::new("tcp://test".into(), Admission::Credentials);
        if let Some(unique_id) = bus {
            listener.name = format!("rs485:bus#{unique_id}");
            listener.line_bytes_per_second = Some(11_520);
        }
        let address = bus.is_none().then(|| "192.0.2.1:1".parse().unwrap());
        let mut peer = Self { link: router.open(Origin::new(Arc::new(listener), address), now), output: Vec::new() };
        let login = format!(
            r#"{{"login":{{"type":"PLAIN","user":"{user}","password":"pw"}},"options":{{"idleWatchDogTimeOut":86400,{options}}}}}"#
        );
        peer.send(&Call::new("", "login", &login.parse::<Value>().unwrap()).payload(LOGIN_ID));
        peer
    }

    pub(super) fn send(&mut self, payload: &[u8]) {
        Framing::Block.append(&mut self.output, payload, &[]);
    }

    /// Gives the router what was sent, and returns the payloads that it has for this peer.
    pub(super) fn exchange(&mut self, router: &mut Router, now: Now) -> Vec<Vec<u8>> {
        router.receive_all(self.link, &std::mem::take(&mut self.output), now);
        let bytes = take_output(router, self.link, now);
        let (mut rest, mut payloads) = (&bytes[..], Vec::new());
        while !rest.is_empty() {
            let (length, after) = block::split_length(rest).unwrap();
            let (payload, after) = after.split_at(length as usize);
            payloads.push(payload.to_vec());
            rest = after;
        }
        payloads
    }

    pub(super) fn has_output(&self) -> bool {
        !self.output.is_empty()
    }
}
