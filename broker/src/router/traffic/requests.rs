//! Finding out where a request goes, and whether its caller may send it there.

use shvhub_chainpack::Writer;
use shvhub_protocol::{Access, Envelope};

use super::forwarding::Forwarding;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal, Request, Unchecked, write_path};
use crate::router::service::News;
use crate::router::tables::{
    Budgets, Calls, Children, Links, Mounts, Principals, RequestRoute, RequestRoutes, Resource, Session, Sessions,
};

const CLIENT_NODES: &str = ".broker/client/";

/// The largest request to a service. Only operators have a use for a large one, such as a piece of an image.
const MAX_SERVICE_REQUEST: usize = 16 * 1024;
const MAX_SERVICE_REQUEST_OF_OPERATOR: usize = 272 * 1024;
/// While more than this waits for a service, it gets no request from a user with more than so many open calls.
const SHORT_SERVICE_QUEUE: usize = 256 * 1024;
const FEW_OPEN_CALLS: usize = 64;

pub(in crate::router) enum Routed {
    ToDevice,
    /// The path is one of the broker's own, and the caller has this level there.
    ToBroker(Access),
}

pub(in crate::router) struct Requests<'a> {
    pub(in crate::router) context: Context<'a>,
    pub(in crate::router) sessions: &'a Sessions,
    pub(in crate::router) mounts: &'a Mounts,
    pub(in crate::router) children: &'a Children,
    pub(in crate::router) principals: &'a mut Principals,
    pub(in crate::router) request_routes: &'a mut RequestRoutes,
    pub(in crate::router) links: &'a mut Links,
    pub(in crate::router) calls: &'a mut Calls,
    pub(in crate::router) budgets: &'a mut Budgets,
}

/// The lower of what the caller is granted and what its request says.
fn access_of(caller: &Session, request: &Request<'_>, is_open_to_all: bool) -> Result<Access, Refusal> {
    let granted = caller.grant.rights.level_for_request(request.path, request.method);
    let granted = granted.or((is_open_to_all && !caller.grant.is_quarantined()).then_some(Access::BROWSE));
    let claimed = request.header.access.unwrap_or(Access::ADMIN);
    // Some peers fail on a level that has no name.
    match granted.and_then(|granted| granted.min(claimed).round_down()) {
        Some((access, _)) => Ok(access),
        None if caller.grant.is_quarantined() => Err(Refusal::later("this device waits for an operator's approval")),
        None => Err(Refusal::NOT_FOUND),
    }
}

impl Requests<'_> {
    /// `None` unless the caller has sent a request with the same names before, which was passed on.
    #[inline]
    pub(in crate::router) fn follow_known_route(self, request: &Unchecked<'_>) -> Option<Result<(), Refusal>> {
        let Self { context, sessions, children, request_routes, links, calls, budgets, .. } = self;
        let route = request_routes.get(sessions.version(), request.from, request.header)?;
        let caller = sessions.get(request.from)?;
        context.count(Counter::Requests);
        Some(Forwarding { context, caller, children, links, calls, budgets }.forward(request, route))
    }

    pub(in crate::router) fn route(&mut self, request: &Request<'_>) -> Result<Routed, Refusal> {
        let caller = self.sessions.get(request.from).ok_or(Refusal::NOT_FOUND)?;
        let service = self.mounts.service_at(request.path);
        let is_open = |(link, _): (LinkId, &str)| {
            self.links[link].origin().service().is_some_and(|it| it.session.open_methods.contains(&request.method))
        };
        let access = access_of(caller, request, service.is_some_and(is_open))?;
        let target = match request.path.strip_prefix(CLIENT_NODES) {
            Some(rest) => Some(self.client_node(rest, access)?),
            None => service.or_else(|| self.mounts.resolve(request.path)),
        };
        let Some((device, path)) = target else { return Ok(Routed::ToBroker(access)) };
        // On a mounted broker, the current client is this broker. Its subscriptions are not a caller's to change.
        if matches!(request.method, "subscribe" | "unsubscribe")
            && matches!(path, ".broker/currentClient" | ".broker/app")
        {
            return Err(Refusal::NOT_FOUND);
        }

        if service.is_some() {
            self.check_share_of_service(request, device, access)?;
        }

        let mut fields = Writer::new(Vec::with_capacity(request.method.len() + path.len() + 16));
        Envelope::resume(&mut fields).method(request.method).suspend();
        write_path(&mut fields, path);
        Envelope::resume(&mut fields).access(access).suspend();
        let route = RequestRoute { device, fields: fields.into_sink() };
        let Self { context, children, links, calls, budgets, .. } = self;
        Forwarding { context: *context, caller, children, links, calls, budgets }.forward(request.arrived, &route)?;

        if service.is_some() {
            // The route is not remembered, as each request needs its caller told.
            let principal = self.principals.of(caller, self.links[request.from].origin());
            self.links.tell_service(self.budgets, device, News::Caller(principal));
            return Ok(Routed::ToDevice);
        }
        // Below an export, where a request goes can also depend on its parameter.
        if self.links[request.from].origin().export().is_none() {
            self.request_routes.insert(self.sessions.version(), request.from, request.header, route);
        }
        Ok(Routed::ToDevice)
    }

    /// Requests share a service's queue with its signals, so no user may fill it.
    fn check_share_of_service(&self, request: &Request<'_>, service: LinkId, access: Access) -> Result<(), Refusal> {
        let largest =
            if access >= Access::SUPER_SERVICE { MAX_SERVICE_REQUEST_OF_OPERATOR } else { MAX_SERVICE_REQUEST };
        if request.arrived.payload.len() > largest {
            return Err(Refusal::invalid("the parameter is too large"));
        }
        let is_behind = self.links[service].queued_bytes() > SHORT_SERVICE_QUEUE;
        let has_many_calls = self.budgets.of_user(request.from, Resource::OpenCalls) > FEW_OPEN_CALLS;
        // An Abort opens no call, so there could be any number of them.
        if is_behind && (has_many_calls || request.param.is_none()) {
            self.context.count(Counter::LimitRefusals);
            return Err(Refusal::later("too many of your requests wait for this service"));
        }
        Ok(())
    }

    /// Splits `ID/rest`.
    fn client_node<'p>(&self, path: &'p str, access: Access) -> Result<(LinkId, &'p str), Refusal> {
        let (name, rest) = path.split_once('/').unwrap_or((path, ""));
        let link = self.sessions.link_named(name).filter(|_| access >= Access::SUPER_SERVICE);
        let link = link.filter(|&link| self.links[link].origin().service().is_none());
        Ok((link.ok_or(Refusal::NOT_FOUND)?, rest))
    }
}
