//! Signals on their way to subscribers.

use std::sync::Arc;

use bytes::Bytes;
use shvhub_chainpack::Writer;
use shvhub_protocol::{Access, Envelope, Header};
use tracing::{error, warn};

use super::signal_run::{SignalRun, WORTH_SHARING};
use super::user_id;
use crate::pattern;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal, check_name, tidy_path, write_path};
use crate::router::service::News;
use crate::router::tables::{Budgets, Children, Links, Resource, Sessions, SignalRoute, SignalRoutes, Subscriptions};

/// A signal that has passed the same mount point this often is going round a loop of brokers.
const MOST_PASSES: usize = 4;

/// Queueing a signal for up to so many subscribers takes no time to speak of.
const FEW_SUBSCRIBERS: usize = 64;

/// A signal as this broker's tree has it.
struct Signal<'a> {
    /// `None` for one of the broker's own.
    from: Option<LinkId>,
    path: String,
    source: &'a str,
    name: &'a str,
    access: Option<Access>,
    header: &'a Header<'a>,
    encoded_body: &'a [u8],
    /// It is only for those whose root this path is.
    only_as_root: bool,
}

impl Signal<'_> {
    /// Its header for a subscriber that knows it under `path`.
    fn head(&self, path: &str) -> Vec<u8> {
        let mut writer = Writer::new(Vec::with_capacity(64));
        Envelope::begin(&mut writer).suspend();
        write_path(&mut writer, path);
        let mut head = Envelope::resume(&mut writer).method(self.name).source(self.source);
        if let Some(access) = self.access {
            head = head.access_level(access);
        }
        if let Some(users) = self.header.user_id {
            head = head.user_id(&user_id::text(users));
        }
        head.others(self.header).encoded_body(&[]);
        writer.into_sink()
    }
}

/// Those who may have a signal.
#[derive(Default)]
struct Audience {
    /// They see the whole tree.
    direct: Vec<LinkId>,
    /// Each sees only a subtree, and knows the signal under this path.
    exported: Vec<(LinkId, String)>,
}

pub(in crate::router) struct Signals<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) subscriptions: &'a Subscriptions,
    pub(in crate::router) children: &'a Children,
    /// Only to count what a session has missed.
    pub(in crate::router) sessions: &'a mut Sessions,
    pub(in crate::router) signal_routes: &'a mut SignalRoutes,
    pub(in crate::router) signal_run: &'a mut SignalRun,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) budgets: &'a mut Budgets,
}

/// How often `path` leads through `mount_point`.
fn passes(mount_point: &str, path: &str) -> usize {
    let starts = std::iter::once(0).chain(path.match_indices('/').map(|(slash, _)| slash + 1));
    starts.filter(|&start| pattern::below(mount_point, &path[start..]).is_some()).count()
}

impl Signals<'_> {
    /// `encoded_header` is all of the payload that comes before the body. Returns whether this was
    /// certain to take little time.
    #[inline]
    pub(in crate::router) fn pass_on(
        &mut self,
        from: LinkId,
        header: &Header<'_>,
        encoded_header: &[u8],
        encoded_body: &[u8],
    ) -> bool {
        self.signal_routes.keep_only([self.subscriptions.version(), self.sessions.version(), self.children.version()]);
        let Some(route) = self.signal_routes.get(from, encoded_header) else {
            self.pass_on_slowly(from, header, Some(encoded_header), encoded_body);
            return false;
        };
        let is_cheap = route.recipients.len() <= FEW_SUBSCRIBERS || self.signal_run.is_for(route);
        let is_done = route.recipients.is_empty()
            || self.signal_run.add(self.context, self.links, self.budgets, route, encoded_body);
        if !is_done {
            self.pass_on_slowly(from, header, None, encoded_body);
            return false;
        }
        self.context.count(Counter::Signals);
        is_cheap
    }

    /// With `unknown_header`, the route is kept for the next signal that has the same.
    fn pass_on_slowly(
        &mut self,
        from: LinkId,
        header: &Header<'_>,
        unknown_header: Option<&[u8]>,
        encoded_body: &[u8],
    ) {
        self.signal_run.finish(self.context, self.links, self.budgets);
        let signal = match self.place_in_tree(from, header, encoded_body) {
            Ok(Some(signal)) => signal,
            Ok(None) => return,
            Err(_) => return self.context.count(Counter::SignalsDropped),
        };
        let route = self.publish(&signal);
        // Other meta keys are often a time or a number, and make each header differ from the last.
        let is_likely_to_recur = header.others().next().is_none();
        if let (Some(route), Some(encoded_header), true) = (route, unknown_header, is_likely_to_recur) {
            self.signal_routes.insert(from, encoded_header, route);
        }
    }

    /// `None` if the sender is not mounted.
    fn place_in_tree<'m>(
        &self,
        from: LinkId,
        header: &'m Header<'m>,
        encoded_body: &'m [u8],
    ) -> Result<Option<Signal<'m>>, Refusal> {
        let path = check_name(self.context, header.path)?;
        let source = check_name(self.context, header.source.unwrap_or(b"get"))?;
        let name = check_name(self.context, header.method.unwrap_or(b"chng"))?;
        let path = tidy_path(path)?;
        let mount_point = self.sessions.get(from).and_then(|session| session.mount_point.as_deref());
        let Some(mount_point) = mount_point.or_else(|| self.links[from].origin().service()?.session.node) else {
            return Ok(None);
        };
        if self.children.is_broker(from) && passes(mount_point, path) >= MOST_PASSES {
            error!(mount = mount_point, "brokers are mounted in a loop; a signal came round and is dropped");
            return Err(Refusal::NOT_FOUND);
        }

        // Up to a named level: some peers fail on the others, and every grant has a name anyway.
        let round_up = |asked| Access::named().map(|(level, _)| level).find(|&level| level >= asked);
        let (path, access) = (pattern::join(mount_point, path), header.access.and_then(round_up));
        Ok(Some(Signal { from: Some(from), path, source, name, access, header, encoded_body, only_as_root: false }))
    }

    /// Sends `lsmod` for a node above mount points.
    pub(in crate::router) fn announce(&mut self, path: &str, child: &str, exists: bool, only_as_root: bool) {
        let mut body = Writer::new(Vec::new());
        body.imap().small_int(1).map().str(child).bool(exists).end().end();
        self.publish(&Signal {
            from: None,
            path: path.into(),
            source: "ls",
            name: "lsmod",
            access: Some(Access::BROWSE),
            header: &Header::default(),
            encoded_body: body.sink(),
            only_as_root,
        });
    }

    /// Returns the route, unless some subscribers need a header of their own.
    fn publish(&mut self, signal: &Signal<'_>) -> Option<SignalRoute> {
        self.context.count(Counter::Signals);
        let Audience { direct, exported } = self.audience(signal);
        let size = signal.encoded_body.len();
        let lacks_memory = !self.budgets.has_room_for(size, self.context.limits().total_queue_size);
        let freed = match signal.from {
            Some(from) if lacks_memory && direct.len() + exported.len() > 0 => {
                self.links.evict_for(self.context, self.budgets, &[from], Resource::Bytes, size)
            }
            _ => 0,
        };
        let paid_up_to = self.budgets.total(Resource::Bytes) + freed;
        let is_shared = direct.len() + exported.len() > 1 && signal.encoded_body.len() >= WORTH_SHARING;
        let shared_body = is_shared.then(|| Bytes::copy_from_slice(signal.encoded_body));

        let head = if direct.is_empty() { Vec::new() } else { signal.head(&signal.path) };
        for &to in &direct {
            self.deliver(to, signal, &head, shared_body.as_ref(), paid_up_to);
        }
        for (to, path) in &exported {
            self.deliver(*to, signal, &signal.head(path), shared_body.as_ref(), paid_up_to);
        }
        exported.is_empty().then(|| SignalRoute { head: head.into(), recipients: direct.into() })
    }

    fn audience(&mut self, signal: &Signal<'_>) -> Audience {
        let needed = Some(signal.access.unwrap_or(Access::READ));
        // Subscribers mostly share their rights, so the last verdict mostly holds for the next.
        let (mut last_rights, mut is_allowed) = (std::ptr::null(), false);
        let is_entitled = |to| {
            let Some(rights) = self.sessions.get(to).map(|session| &session.grant.rights) else { return false };
            if Arc::as_ptr(rights) != last_rights {
                last_rights = Arc::as_ptr(rights);
                is_allowed = rights.level(&signal.path, signal.source) >= needed;
            }
            is_allowed
        };
        let mut audience = Audience::default();
        let Some(subscribers) = self.subscriptions.subscribers(&signal.path, [signal.source, signal.name], is_entitled)
        else {
            self.context.count(Counter::SignalsDropped);
            warn!("dropped a signal whose path is too deep to be matched in time");
            return audience;
        };

        for to in subscribers.given_up {
            self.context.count(Counter::SignalsDropped);
            self.tell_service_of_loss(to, signal);
            let client = self.sessions.note_dropped_signal(to).client;
            warn!(client, path = signal.path, "a subscriber misses signals, as its patterns take too long to match");
        }
        for to in subscribers.matching {
            match self.links[to].origin().export().map(|root| pattern::below(root, &signal.path)) {
                None if !signal.only_as_root => audience.direct.push(to),
                Some(Some(path)) if path.is_empty() || !signal.only_as_root => {
                    audience.exported.push((to, path.into()))
                }
                _ => {}
            }
        }
        audience
    }

    /// All buffers together may grow to `paid_up_to` whatever the limit, as an eviction has freed that much.
    fn deliver(
        &mut self,
        to: LinkId,
        signal: &Signal<'_>,
        head: &[u8],
        shared_body: Option<&Bytes>,
        paid_up_to: usize,
    ) {
        let size = head.len() + signal.encoded_body.len();
        let has_memory = self.budgets.has_room_for(size, self.context.limits().total_queue_size)
            || self.budgets.total(Resource::Bytes) + size <= paid_up_to;
        if !has_memory || self.links[to].room() == 0 {
            return self.hold_back(to, signal, head, has_memory);
        }
        self.context.count(Counter::SignalsDelivered);
        match shared_body {
            Some(body) => self.links.enqueue_shared(self.budgets, to, head, body),
            None => self.links.enqueue(self.budgets, to, head, signal.encoded_body),
        }
    }

    fn tell_service_of_loss(&mut self, to: LinkId, signal: &Signal<'_>) {
        let Some(service) = self.links[to].origin().service() else { return };
        let sender = signal.from.and_then(|from| self.sessions.get(from)?.mount_point.as_deref());
        if service.mailbox.count_missed(sender, self.context.now()) {
            self.links.tell_service(self.budgets, to, News::Missed);
        }
    }

    /// For a subscriber that is behind, only a property's newest value is worth keeping.
    #[cold]
    fn hold_back(&mut self, to: LinkId, signal: &Signal<'_>, head: &[u8], has_memory: bool) {
        let counts_losses = self.links[to].origin().service().is_some_and(|service| service.session.counts_losses);
        let can_be_collapsed = has_memory && signal.name.ends_with("chng") && !counts_losses;
        let property = can_be_collapsed.then(|| [&signal.path, signal.source, signal.name].join("\0"));
        let size = head.len() + signal.encoded_body.len();
        if has_memory
            && let Some((from, sender)) = signal.from.and_then(|from| Some((from, self.sessions.get(from)?)))
            && self.links.take_reserve(to, from, || sender.owner(), property.as_deref(), size)
        {
            self.context.count(Counter::SignalsDelivered);
            return self.links.enqueue(self.budgets, to, head, signal.encoded_body);
        }
        if property
            .is_some_and(|property| self.links.collapse(self.budgets, to, &property, [head, signal.encoded_body]))
        {
            return self.context.count(Counter::SignalsCollapsed);
        }
        self.context.count(Counter::SignalsDropped);
        self.tell_service_of_loss(to, signal);
        let session = self.sessions.note_dropped_signal(to);
        // Once for each doubling, so that the log shows the trend and is not flooded by it.
        if session.dropped_signals.is_power_of_two() {
            warn!(
                client = session.client,
                dropped = session.dropped_signals,
                "a subscriber is too slow for its signals"
            );
        }
    }
}
