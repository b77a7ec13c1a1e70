//! Answering one request.

use shvhub_protocol::{Body, Envelope, Header};

use super::Core;
use super::later::Later;
use crate::tree::{self, Call};
use crate::{Application, Error, ErrorCode, Framing};

pub(super) struct Request<'r> {
    pub(super) header: &'r Header<'r>,
    /// `None` if it could not be read.
    pub(super) body: Option<Body<'r>>,
    pub(super) too_large: bool,
    pub(super) rx_capacity: usize,
}

impl<A: Application, F: Framing> Core<'_, A, F> {
    /// Expects an empty outbox.
    pub(super) fn serve<const L: usize>(&mut self, request: &Request<'_>, later: &mut Later<L>) {
        if let Err(error) = self.answer(request, later) {
            let _ = self.send(|out| Envelope::reply(out, request.header).error(error.code, error.message));
        }
    }

    fn answer<const L: usize>(&mut self, request: &Request<'_>, later: &mut Later<L>) -> Result<(), Error> {
        if request.too_large {
            return Err(Error::invalid_param("request too large for the device's buffer"));
        }
        let body = request.body.ok_or(Error::invalid_param("malformed request"))?;
        let address = Later::<L>::address(request.header);
        let no_such_call = Error::new(ErrorCode::REQUEST_INVALID, "no such call");
        let param = match (body, address.as_ref().and_then(|address| later.find(address))) {
            (Body::Abort(true), Some((ticket, _))) => {
                later.abort(ticket, &mut self.app);
                return Err(no_such_call);
            }
            // A query, or the request again from a caller who saw no answer.
            (_, Some((_, progress))) => {
                let _ = self.send(|out| Envelope::reply(out, request.header).delay(progress.into()));
                return Ok(());
            }
            (Body::Request(param), None) => param,
            (_, None) => return Err(no_such_call),
        };

        let mut draft = self.outbox.draft();
        Envelope::reply(&mut draft, request.header).open_result();
        let mut offer = later.offer().filter(|_| address.is_some());
        let mut call = Call::new::<F>(draft, request.header, param, &mut self.changes);
        (call.uptime, call.rx_capacity) = (self.clock.uptime_seconds, request.rx_capacity);
        call.offer = offer.as_mut();
        tree::dispatch(&mut self.app, &mut call)?;
        let length = call.finish();
        if let (Some(offer), Some(address)) = (offer.filter(|offer| offer.is_taken), address) {
            later.insert(offer, address);
            let _ = self.send(|out| Envelope::reply(out, request.header).delay(0.0));
            return Ok(());
        }
        let queued = self.outbox.commit(length);
        self.note(queued).map_err(|_| Error::RESULT_TOO_LARGE)
    }
}
