//! One service from its start to its stop: its link, its calls and requests, and its status.

use std::io;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::{Duration, Instant};

use shvhub_protocol::{Body, ErrorCode, Message};

use super::context::Context;
use super::health::{self, RecentLosses, StatusRow};
use super::request::Unattributed;
use super::service::{Backend, Clocks, Event, Service, Shared, Signal};
use crate::client::{Answer, Failure};
use crate::router::{Mailbox, NEWS_MARKER, News, ServiceLink, ServiceSession};

/// While so much waits for the router, the service gets no request and no report.
const MAX_OUTPUT: usize = 1 << 20;
const PAUSE_BEFORE_REOPENING: Duration = Duration::from_millis(100);
/// A busy service is asked for its status this often, and a quiet one with a warning at the slower rate.
const STATUS_PERIOD: Duration = Duration::from_millis(50);
const WARNING_PERIOD: Duration = Duration::from_secs(10);

enum Link {
    Closed {
        reopen_at: Instant,
    },
    Open(ServiceLink),
    /// The service is stopping.
    Gone,
}

pub(super) struct Runner<S: Service> {
    service: S,
    context: Context<S>,
    settings: S::Settings,
    link: Link,
    /// The request whose caller the router names next, with the head of its response.
    unattributed: Option<(Unattributed, Vec<u8>)>,
    refusals: RecentLosses,
    status: Vec<StatusRow>,
    status_asked_at: Option<Instant>,
    has_had_event: bool,
}

impl<S: Service> Runner<S> {
    pub(super) fn start(
        settings: S::Settings,
        backend: Box<dyn Backend<S>>,
        shared: &mut S::Shared,
        now: Clocks,
    ) -> Self {
        let mut context = Context::new(backend, now);
        Self {
            service: S::start(settings.clone(), &mut context, shared),
            context,
            settings,
            link: Link::Closed { reopen_at: now.monotonic },
            unattributed: None,
            refusals: RecentLosses::default(),
            status: Vec::new(),
            status_asked_at: None,
            has_had_event: true,
        }
    }

    pub(super) fn set_time(&mut self, now: Clocks) {
        self.context.clocks = now;
    }

    fn handle(&mut self, event: Event<'_, S>, shared: &mut S::Shared) {
        self.has_had_event = true;
        self.service.on_event(event, &mut self.context, shared);
    }

    /// Returns false if the service has to be started anew for these settings.
    pub(super) fn reload(&mut self, settings: &S::Settings, shared: &mut S::Shared) -> bool {
        if self.is_stopping() || self.context.backend.is_outdated() {
            return false;
        }
        if *settings == self.settings {
            return true;
        }
        self.settings = settings.clone();
        self.has_had_event = true;
        self.service.reload(settings.clone(), &mut self.context, shared)
    }

    pub(super) fn stop(&mut self, shared: &mut S::Shared) {
        if !self.is_stopping() {
            self.link = Link::Gone;
            self.context.forget_link();
            self.context.calls.take_all();
            self.handle(Event::Stop, shared);
        }
    }

    fn is_stopping(&self) -> bool {
        matches!(self.link, Link::Gone)
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.is_stopping() && self.service.has_stopped()
    }

    pub(super) fn has_link(&self) -> bool {
        matches!(self.link, Link::Open(_))
    }

    /// Gives the link that has to be opened now, if there is one.
    pub(super) fn open_link(&mut self, shared: &S::Shared) -> Option<ServiceLink> {
        if !matches!(self.link, Link::Closed { reopen_at } if reopen_at <= self.context.now()) {
            return None;
        }
        let link = ServiceLink { session: self.service.session(shared), mailbox: Arc::default() };
        self.link = Link::Open(link.clone());
        Some(link)
    }

    /// Follows a change of the subscriptions without missing a signal.
    pub(super) fn update_subscriptions(&mut self, shared: &S::Shared) {
        let Link::Open(ServiceLink { session, .. }) = &mut self.link else { return };
        let ServiceSession { subscriptions: wanted, .. } = self.service.session(shared);
        for pattern in wanted.iter().filter(|pattern| !session.subscriptions.contains(pattern)) {
            self.context.change_subscription("subscribe", pattern);
        }
        for pattern in session.subscriptions.iter().filter(|pattern| !wanted.contains(pattern)) {
            self.context.unsubscribe(pattern);
        }
        session.subscriptions = wanted;
    }

    pub(super) fn on_link_ended(&mut self, shared: &mut S::Shared) {
        let Link::Open(link) = &self.link else { return };
        let missed = link.mailbox.take_missed();
        self.link = Link::Closed { reopen_at: self.context.now() + PAUSE_BEFORE_REOPENING };
        self.unattributed = None;
        self.context.forget_link();
        let unanswered = self.context.calls.take_all();
        if let Some(missed) = missed {
            self.handle(Event::Missed(missed), shared);
        }
        self.handle(Event::LinkEnded, shared);
        for purpose in unanswered {
            let cause = io::Error::new(io::ErrorKind::ConnectionReset, "the broker has ended the service's link");
            self.handle(Event::Answer(purpose, Err(cause.into())), shared);
        }
    }

    pub(super) fn takes_input(&self) -> bool {
        self.service.takes_input()
    }

    pub(super) fn output(&mut self) -> &mut Vec<u8> {
        &mut self.context.output
    }

    pub(super) fn on_payload(&mut self, payload: &[u8], shared: &mut S::Shared) {
        if payload.first() == Some(&NEWS_MARKER) {
            let Link::Open(link) = &self.link else { return };
            return self.on_news(&link.mailbox.clone(), shared);
        }
        let Ok(Message { header, body, .. }) = Message::parse(payload) else { return };
        let id = header.request_id.unwrap_or_default();
        match body {
            Body::Signal(value) => {
                let text = |bytes: Option<_>| str::from_utf8(bytes?).ok();
                let names = (text(Some(header.path)), text(header.source), text(header.method));
                if let (Some(path), Some(source), Some(name)) = names {
                    self.handle(Event::Signal(Signal { path, source, name, value, header: &header }), shared);
                }
            }
            Body::Request(param) => {
                let head = Context::<S>::head_of_response(&header);
                self.unattributed = Unattributed::new(&header, param).map(|request| (request, head));
            }
            Body::Response(result) => self.on_answer(id, Ok(result), shared),
            Body::Error(error) => self.on_answer(id, Err(error.into()), shared),
            Body::Delay(_) => self.context.calls.on_delay(id, self.context.clocks.monotonic),
            Body::Abort(_) => {}
        }
    }

    fn on_answer(&mut self, id: i64, answer: Answer<'_>, shared: &mut S::Shared) {
        let now = self.context.now();
        if answer.as_ref().is_err_and(|failure| failure.code() == Some(ErrorCode::USER_ID_REQUIRED))
            && let Some(payload) = self.context.calls.repeat_with_user_id(id, now)
        {
            return self.context.send(&payload);
        }
        if let Some(purpose) = self.context.calls.close(id) {
            self.handle(Event::Answer(purpose, answer), shared);
        }
    }

    fn on_news(&mut self, mailbox: &Mailbox, shared: &mut S::Shared) {
        match mailbox.pop() {
            Some(News::Mounted(mount)) => self.handle(Event::Mounted(mount), shared),
            Some(News::Left { mount_point, reason }) => {
                self.handle(Event::Left { mount_point: &mount_point, reason }, shared);
            }
            Some(News::Listed) => self.handle(Event::Listed, shared),
            Some(News::Missed) => {
                if let Some(missed) = mailbox.take_missed() {
                    self.handle(Event::Missed(missed), shared);
                }
            }
            Some(News::Caller(principal)) => {
                if let Some((request, head)) = self.unattributed.take()
                    && self.context.enqueue(request, head, principal)
                {
                    self.note_refusals(1);
                }
            }
            None => {}
        }
    }

    fn note_refusals(&mut self, count: usize) {
        if count > 0 {
            self.refusals.add(count as u64, self.context.now());
            self.has_had_event = true;
        }
    }

    pub(super) fn on_change(&mut self, change: &<S::Shared as Shared>::Change, shared: &mut S::Shared) {
        if !self.is_stopping() {
            self.handle(Event::Change(change), shared);
        }
    }

    fn has_room_for_output(&self) -> bool {
        self.context.output.len() < MAX_OUTPUT || !self.has_link()
    }

    /// Hands the service one report of its backend. Returns whether there was one.
    pub(super) fn take_report(&mut self, waker: &mut task::Context<'_>, shared: &mut S::Shared) -> bool {
        if !self.has_room_for_output() {
            return false;
        }
        let Poll::Ready(report) = self.context.backend.poll_report(waker) else { return false };
        let output_before = self.context.output.len();
        self.handle(Event::Report(report), shared);
        // Whoever hears that the disk has failed may ask for the status next.
        let has_node = matches!(&self.link, Link::Open(link) if link.session.node.is_some());
        if has_node && self.context.output.len() > output_before {
            self.status_asked_at = None;
        }
        true
    }

    /// Gives up one call whose time is over. Returns whether there was one.
    pub(super) fn expire_call(&mut self, shared: &mut S::Shared) -> bool {
        let now = self.context.now();
        let Some(expired) = self.context.calls.take_expired(now) else { return false };
        self.context.send(&expired.abort);
        if let Some(purpose) = expired.purpose {
            self.handle(Event::Answer(purpose, Err(Failure::NoAnswer(expired.waited))), shared);
        }
        true
    }

    /// Runs the service's own deadline, and begins one request. Returns whether either was due.
    pub(super) fn run_due_work(&mut self, shared: &mut S::Shared) -> bool {
        let overdue = self.context.send_delays();
        self.note_refusals(overdue);

        let is_due = self.service.next_deadline(shared).is_some_and(|deadline| deadline <= self.context.now());
        if is_due {
            self.handle(Event::Deadline, shared);
        }
        let has_request = self.has_room_for_output() && self.context.has_next_request();
        if has_request && let Some(request) = self.context.next_request() {
            self.handle(Event::Request(request), shared);
        }
        is_due || has_request
    }

    fn status_due(&self) -> Option<Instant> {
        let Some(asked_at) = self.status_asked_at else { return Some(self.context.now()) };
        if self.has_had_event {
            return Some(asked_at + STATUS_PERIOD);
        }
        self.status.iter().any(StatusRow::is_warning).then(|| asked_at + WARNING_PERIOD)
    }

    /// Gives the status if it has changed.
    pub(super) fn new_status(&mut self, shared: &S::Shared) -> Option<Vec<StatusRow>> {
        let now = self.context.now();
        self.status_due().filter(|&due| due <= now)?;
        (self.status_asked_at, self.has_had_event) = (Some(now), false);

        let mut status = self.service.status(now, shared);
        if let Link::Open(ServiceLink { session: ServiceSession { node: Some(node), .. }, .. }) = &self.link {
            status.extend(self.refusals.warning(node, "requests were refused, as too many of a user's waited", now));
        }
        if status == self.status {
            return None;
        }
        health::log_changes(&self.status, &status);
        self.status.clone_from(&status);
        Some(status)
    }

    pub(super) fn next_deadline(&self, shared: &S::Shared) -> Option<Instant> {
        let reopen_at = if let Link::Closed { reopen_at } = self.link { Some(reopen_at) } else { None };
        let of_service = self.service.next_deadline(shared);
        let deadlines =
            [reopen_at, of_service, self.context.calls.next_deadline(), self.context.next_delay(), self.status_due()];
        deadlines.into_iter().flatten().min()
    }
}
