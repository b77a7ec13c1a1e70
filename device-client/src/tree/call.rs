use shvhub_protocol::Header;

use super::Changes;
use super::discovery::Search;
use crate::chainpack::{Decode, Encode, Raw, SliceSink, Writer};
use crate::link::Draft;
use crate::{Access, Error, ErrorCode, Framing, Ticket};

/// A free slot for a late reply.
pub(crate) struct Offer {
    pub(crate) ticket: Ticket,
    pub(crate) is_taken: bool,
    /// The properties to signal once the reply has been given.
    pub(crate) changes: &'static [&'static str],
}

/// One call to a [`Node`](crate::Node): its parameter, its caller, and the place for its result.
pub struct Call<'c> {
    pub(super) out: Draft<'c>,
    pub(super) result_start: usize,
    pub(super) param: Raw<'c>,
    pub(super) search: Search,
    changes: &'c mut Changes,
    escapes: bool,
    pub(super) header: &'c Header<'c>,
    pub(super) mark: fn(&mut Changes, &str) -> bool,
    pub(crate) offer: Option<&'c mut Offer>,
    pub(crate) uptime: u32,
    pub(crate) rx_capacity: usize,
}

impl<'c> Call<'c> {
    /// `out` holds a message up to where its value goes.
    pub(crate) fn new<F: Framing>(
        mut out: Draft<'c>,
        header: &'c Header<'c>,
        param: Raw<'c>,
        changes: &'c mut Changes,
    ) -> Self {
        Self {
            result_start: out.sink().position(),
            out,
            param,
            changes,
            search: Search::default(),
            escapes: F::IS_LINE,
            header,
            mark: |_, _| false,
            offer: None,
            uptime: 0,
            rx_capacity: 0,
        }
    }

    /// The parameter, which may borrow from the request.
    pub fn param<T: Decode<'c>>(&self) -> Result<T, Error> {
        Ok(self.param.decode()?)
    }

    /// The level that the brokers granted the caller.
    pub fn access(&self) -> Access {
        self.header.access.unwrap_or(Access::ADMIN)
    }

    /// Who is calling, if the request says.
    pub fn user_id(&self) -> Option<&'c str> {
        self.header.user_id?.as_str()
    }

    #[doc(hidden)]
    pub fn encoded_user_id(&self) -> Raw<'c> {
        self.header.user_id.unwrap_or_default()
    }

    #[doc(hidden)]
    pub fn uptime(&self) -> u32 {
        self.uptime
    }

    /// Sets the result. Without one it is Null.
    pub fn reply<T: Encode + ?Sized>(&mut self, result: &T) -> Result<(), Error> {
        self.writer().value(result);
        Ok(())
    }

    /// Starts the result anew, for the node to write as exactly one value.
    pub fn writer(&mut self) -> &mut Writer<SliceSink<'c>> {
        self.out.sink().rewind(self.result_start);
        &mut self.out
    }

    /// Like [`Device::changed`](crate::Device::changed).
    pub fn changed(&mut self, path: &str) -> bool {
        (self.mark)(self.changes, path)
    }

    /// Leaves the answer to [`Device::reply`](crate::Device::reply), provided that the node now
    /// returns `Ok`. Fails with TryAgainLater when no slot is free.
    pub fn defer(&mut self) -> Result<Ticket, Error> {
        let offer = self.offer.as_mut().ok_or(Error::new(ErrorCode::TRY_AGAIN_LATER, "no slot for a late reply"))?;
        offer.is_taken = true;
        Ok(offer.ticket)
    }

    /// Signals these properties once the work is done: now, or after a late reply.
    pub(super) fn changed_when_done(&mut self, paths: &'static [&'static str]) {
        match &mut self.offer {
            Some(offer) if offer.is_taken => offer.changes = paths,
            _ => paths.iter().for_each(|path| _ = self.changed(path)),
        }
    }

    /// The longest Blob that is sure to fit as the result, whatever its bytes.
    pub(super) fn blob_room(&mut self) -> usize {
        const BLOB_HEADER_AND_TRAILER: usize = 32;
        let room = self.writer().sink().remaining().saturating_sub(BLOB_HEADER_AND_TRAILER);
        if self.escapes { room / 2 } else { room }
    }

    /// Closes the message and returns its length.
    pub(crate) fn finish(mut self) -> usize {
        if self.out.sink().position() == self.result_start {
            self.out.null();
        }
        self.out.end().sink().position()
    }
}
