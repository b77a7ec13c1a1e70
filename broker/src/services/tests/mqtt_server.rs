//! An MQTT server as the bridge's backend sees it. The tests against Mosquitto show that this is how one behaves.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use crate::services::host::Backend;
use crate::services::mqtt::{Command, Mqtt, Outgoing, Report};

pub(super) const GATEWAY: &str = "shvhub/gw/$availability";

enum Session {
    None,
    Connecting { at: Instant, filters: Vec<String> },
    Connected,
}

pub(super) struct MqttServer {
    pub(super) now: Instant,
    pub(super) is_up: bool,
    /// It takes nothing meanwhile.
    pub(super) is_frozen: bool,
    pub(super) retained: BTreeMap<String, String>,
    /// Every message that the bridge has published, in order.
    pub(super) published: Vec<(String, String)>,
    session: Session,
    incoming: VecDeque<Outgoing>,
    reports: VecDeque<Report>,
}

fn matches(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels.next().is_some_and(|level| wanted == "+" || wanted == level) {
            return false;
        }
    }
    levels.next().is_none()
}

impl MqttServer {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            now,
            is_up: true,
            is_frozen: false,
            retained: BTreeMap::new(),
            published: Vec::new(),
            session: Session::None,
            incoming: VecDeque::new(),
            reports: VecDeque::new(),
        }
    }

    pub(super) fn is_connected(&self) -> bool {
        matches!(self.session, Session::Connected)
    }

    /// As another client would.
    pub(super) fn publish(&mut self, topic: &str, payload: &str) {
        if self.is_connected() {
            self.reports.push_back(Report::Message {
                topic: topic.into(),
                payload: payload.to_owned().into(),
                is_retained: false,
            });
        }
    }

    /// What was on its way is lost, and the last will is published.
    fn end_session(&mut self) {
        if self.is_connected() {
            self.retained.insert(GATEWAY.into(), "offline".into());
        }
        self.session = Session::None;
        self.incoming.clear();
        self.reports.clear();
    }

    pub(super) fn cut_connection(&mut self) {
        if self.is_connected() {
            self.end_session();
            self.reports.push_back(Report::Failed("the connection was cut".into()));
        }
    }

    fn send_retained(&mut self, filter: &str) {
        for (topic, payload) in self.retained.iter().filter(|(topic, _)| matches(filter, topic)) {
            self.reports.push_back(Report::Message {
                topic: topic.clone(),
                payload: payload.clone().into(),
                is_retained: true,
            });
        }
    }

    fn take(&mut self, message: Outgoing) {
        self.reports.push_back(Report::Taken(message.weight()));
        match message {
            Outgoing::AskForRetained(filter) => self.send_retained(&filter),
            Outgoing::Publish { topic, payload, is_retained } => {
                let text = String::from_utf8(payload.into()).unwrap();
                match is_retained {
                    true if text.is_empty() => drop(self.retained.remove(&topic)),
                    true => drop(self.retained.insert(topic.clone(), text.clone())),
                    false => {}
                }
                self.published.push((topic, text));
            }
        }
    }

    fn run(&mut self) {
        if let Session::Connecting { at, filters } = &self.session
            && *at <= self.now
        {
            let filters = filters.clone();
            self.session = if self.is_up { Session::Connected } else { Session::None };
            self.reports.push_back(if self.is_up { Report::Connected } else { Report::Failed("refused".into()) });
            filters
                .iter()
                .filter(|_| self.is_up)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|filter| self.send_retained(filter));
        }
        while !self.is_frozen
            && let Some(message) = self.incoming.pop_front()
        {
            self.take(message);
        }
    }
}

pub(super) struct ToMqtt(pub(super) Rc<RefCell<MqttServer>>);

impl Backend<Mqtt> for ToMqtt {
    fn submit(&mut self, command: Command) {
        let server = &mut *self.0.borrow_mut();
        match command {
            Command::Connect { pause, filters } => {
                server.end_session();
                server.session = Session::Connecting { at: server.now + pause, filters };
            }
            Command::Send(message) if server.is_connected() => server.incoming.push_back(message),
            Command::Send(_) => {}
        }
    }

    fn poll_report(&mut self, _: &mut Context<'_>) -> Poll<Report> {
        let server = &mut *self.0.borrow_mut();
        server.run();
        server.reports.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for ToMqtt {
    fn drop(&mut self) {
        self.0.borrow_mut().end_session();
    }
}
