//! Many calls at once over one link, from one thread.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_protocol::{Body, ErrorCode, Header, Message, RESET_SESSION};
use tokio::io::{AsyncWrite, WriteHalf};
use tokio::sync::mpsc;
use tokio::time;

use super::call::{Call, Failure, refusal_of_request};
use super::framed::{Receiver, Sender};
use super::memory_account::AccountedBytes;
use super::session::result_of;
use crate::server::Stream;
use crate::url::Framing;

/// What waits to be written. Only the [`Inbox`] writes, so a call that is given up leaves no half frame.
struct Outgoing {
    stream: WriteHalf<Box<dyn Stream>>,
    framing: Framing,
    frames: Vec<u8>,
    written: usize,
    needs_flush: bool,
    inbox: Waker,
}

impl Outgoing {
    /// It is ready only when it has failed.
    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inbox.clone_from(context.waker());
        while self.written < self.frames.len() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.frames[self.written..]))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
            if self.written > self.frames.len() / 2 {
                self.frames = self.frames.split_off(std::mem::take(&mut self.written));
            }
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Pending
    }
}

/// For each open call, where its response goes. `None` stands for a Delay.
type OpenCalls = HashMap<i64, mpsc::Sender<Option<AccountedBytes>>>;

struct Shared {
    outgoing: RefCell<Outgoing>,
    timeout: Duration,
    last_request_id: Cell<i64>,
    open: RefCell<OpenCalls>,
}

/// Its calls go out and get their answers only while the [`Inbox`] is being read.
#[derive(Clone)]
pub(crate) struct Caller(Rc<Shared>);

/// What arrives besides answers.
pub(crate) struct Inbox {
    receiver: Receiver,
    caller: Caller,
}

pub(super) fn pair(receiver: Receiver, sender: Sender, timeout: Duration, last_id: i64) -> (Caller, Inbox) {
    let ((stream, framing), inbox) = (sender.into_parts(), Waker::noop().clone());
    let outgoing =
        RefCell::new(Outgoing { stream, framing, frames: Vec::new(), written: 0, needs_flush: false, inbox });
    let caller =
        Caller(Rc::new(Shared { outgoing, timeout, last_request_id: Cell::new(last_id), open: RefCell::default() }));
    (caller.clone(), Inbox { receiver, caller })
}

/// Forgets its call when it is dropped, also if that is given up midway.
struct OpenCall<'a>(&'a Shared, i64);

impl Drop for OpenCall<'_> {
    fn drop(&mut self) {
        self.0.open.borrow_mut().remove(&self.1);
    }
}

impl Caller {
    pub(crate) async fn call(&self, path: &str, method: &str, param: impl Into<Value>) -> Result<Value, Failure> {
        let response = self.call_with_user_id_if_required(Call::new(path, method, &param.into())).await?;
        result_of(&response)?.decode().map_err(Failure::Unreadable)
    }

    /// Gives up after `total`, however many Delays come. Returns the payload of the response, which may be an error.
    pub(crate) async fn call_within(&self, call: Call, total: Duration) -> Result<AccountedBytes, Failure> {
        time::timeout(total, self.call_with_user_id_if_required(call)).await.unwrap_or(Err(Failure::NoAnswer(total)))
    }

    async fn call_with_user_id_if_required(&self, call: Call) -> Result<AccountedBytes, Failure> {
        let response = self.call_for_response(&call).await?;
        if result_of(&response).is_err_and(|failure| failure.code() == Some(ErrorCode::USER_ID_REQUIRED)) {
            return self.call_for_response(&call.with_user_id()).await;
        }
        Ok(response)
    }

    /// Returns the payload of the response, which may be an error.
    async fn call_for_response(&self, call: &Call) -> Result<AccountedBytes, Failure> {
        let shared = &*self.0;
        let id = shared.last_request_id.get() + 1;
        shared.last_request_id.set(id);
        let (news, mut answers) = mpsc::channel(2);
        shared.open.borrow_mut().insert(id, news);
        let _open = OpenCall(shared, id);

        self.send(&call.payload(id));
        loop {
            match time::timeout(shared.timeout, answers.recv()).await {
                Ok(Some(Some(response))) => return Ok(response),
                Ok(Some(None)) => {}
                Ok(None) => return Err(io::Error::from(ErrorKind::ConnectionReset).into()),
                Err(_) => return Err(Failure::NoAnswer(shared.timeout)),
            }
        }
    }

    fn send(&self, payload: &[u8]) {
        let outgoing = &mut *self.0.outgoing.borrow_mut();
        outgoing.framing.append(&mut outgoing.frames, payload, &[]);
        outgoing.needs_flush = true;
        outgoing.inbox.wake_by_ref();
    }

    fn on_answer(&self, request_id: i64, payload: AccountedBytes) {
        let is_delay = Message::parse(&payload).is_ok_and(|message| matches!(message.body, Body::Delay(_)));
        let open = self.0.open.borrow();
        // The last place is kept for the response.
        if let Some(news) = open.get(&request_id).filter(|news| !is_delay || news.capacity() > 1) {
            news.try_send((!is_delay).then_some(payload)).ok();
        }
    }
}

impl Inbox {
    /// The payload of the next request or signal. Nothing is lost if this is cancelled.
    async fn next(&mut self) -> io::Result<AccountedBytes> {
        loop {
            let payload = tokio::select! {
                biased;
                // A link that takes no more may still have something to be read.
                Err(_) = poll_fn(|context| self.caller.0.outgoing.borrow_mut().poll_write(context)) => {
                    self.receiver.receive().await?
                }
                payload = self.receiver.receive() => payload?,
            };
            if *payload == *RESET_SESSION {
                return Err(io::Error::new(ErrorKind::ConnectionReset, "the broker ended the session"));
            }
            let mut header = Header::default();
            match (header.read(&payload).is_ok(), header.request_id, header.method.is_some()) {
                (false, ..) => {}
                (true, Some(request_id), false) => self.caller.on_answer(request_id, payload),
                _ => return Ok(payload),
            }
        }
    }

    /// Runs `work`, and meanwhile refuses requests and drops signals.
    pub(crate) async fn drive<T>(mut self, work: impl Future<Output = T>) -> io::Result<T> {
        let reading = async {
            loop {
                let payload = self.next().await?;
                if let Ok(Message { header, body: Body::Request(_), .. }) = Message::parse(&payload) {
                    self.caller.send(&refusal_of_request(&header));
                }
            }
        };
        tokio::select! {
            outcome = work => Ok(outcome),
            ended = reading => ended,
        }
    }
}
