//! Where an answer goes that comes later than its request.

use shvhub_chainpack::{Sink, Value, Writer};
use shvhub_protocol::Envelope;

use crate::router::message::{LinkId, Refusal, Request};

/// No honest request needs more to be answered.
const LONGEST_ADDRESS: usize = 512;

#[derive(Clone, Default)]
pub(in crate::router) struct Requester {
    link: LinkId,
    /// Which of the link's sessions has asked.
    epoch: u32,
    request_id: i64,
    /// The open header of the response.
    address: Vec<u8>,
}

impl Requester {
    pub(super) fn new(request: &Request<'_>, epoch: u32) -> Self {
        let request_id = request.header.request_id.unwrap_or_default();
        let mut writer = Writer::new(Vec::new());
        Envelope::reply(&mut writer, request.header).suspend();
        if writer.sink().len() > LONGEST_ADDRESS {
            writer = Writer::new(Vec::new());
            Envelope::begin(&mut writer).request_id(request_id).suspend();
        }
        Self { link: request.from, epoch, request_id, address: writer.into_sink() }
    }

    pub(in crate::router) fn link(&self) -> LinkId {
        self.link
    }

    pub(in crate::router) fn request_id(&self) -> i64 {
        self.request_id
    }

    pub(super) fn epoch(&self) -> u32 {
        self.epoch
    }

    pub(super) fn write_answer(&self, out: &mut Writer<Vec<u8>>, outcome: Result<Value, Refusal>) {
        out.sink().put(&self.address);
        match outcome {
            Ok(Value::Null) => Envelope::resume(out).empty(),
            Ok(result) => Envelope::resume(out).result(&result),
            Err(refusal) => Envelope::resume(out).error(refusal.code, &refusal.message),
        }
    }
}
