//! A request to a service's node, its answer, and what its caller may see.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use shvhub_chainpack::{Encode, Raw, Value, Writer};
use shvhub_protocol::{Access, Envelope, ErrorCode, Header, MethodInfo};
use tokio::sync::mpsc;

use crate::client::{Caller, Failure};

/// So many rights are asked for in one call, which keeps the router's part of the work short.
const CHECKED_AT_ONCE: usize = 128;
/// Only operators have a use for a large one, such as a piece of an image.
const LARGEST_PARAM: usize = 8 * 1024;
const LARGEST_PARAM_OF_OPERATOR: usize = 256 * 1024;
const DELAY_PERIOD: Duration = Duration::from_secs(2);

pub(super) type Outcome = Result<Value, Failure>;

pub(super) fn refusal(code: ErrorCode, message: impl ToString) -> Failure {
    Failure::Refused { code, message: message.to_string() }
}

pub(super) fn invalid(message: impl ToString) -> Failure {
    refusal(ErrorCode::INVALID_PARAM, message)
}

pub(super) fn failed(message: impl ToString) -> Failure {
    refusal(ErrorCode::METHOD_CALL_EXCEPTION, message)
}

pub(super) fn not_found() -> Failure {
    refusal(ErrorCode::METHOD_NOT_FOUND, "no such method, or no access to it")
}

pub(super) struct Request {
    /// Below the service's node.
    pub(super) path: String,
    pub(super) method: String,
    param: Option<Vec<u8>>,
    access: Access,
    /// The client of this broker that has sent it.
    client: i64,
    /// That client is a broker, and passes it on for somebody else.
    is_relayed: bool,
    reply_head: Vec<u8>,
    /// Its count says how many requests of this client are in the queue.
    place_in_queue: Rc<()>,
}

/// What the router knows of a caller.
#[derive(Default)]
pub(super) struct CallerRights {
    /// The subtree that it sees as the root.
    pub(super) root: String,
    pub(super) is_service: bool,
    /// One for each path that was asked about, and 0 where it has no right.
    pub(super) levels: Vec<u8>,
}

impl Request {
    pub(super) fn new(header: &Header<'_>, param: Raw<'_>) -> Option<Self> {
        let mut reply_head = Writer::new(Vec::new());
        Envelope::reply(&mut reply_head, header).suspend();
        let largest = if header.access? >= Access::SUPER_SERVICE { LARGEST_PARAM_OF_OPERATOR } else { LARGEST_PARAM };
        Some(Self {
            place_in_queue: Rc::default(),
            path: str::from_utf8(header.path).ok()?.into(),
            method: str::from_utf8(header.method?).ok()?.into(),
            param: (param.bytes().len() <= largest).then(|| param.bytes().into()),
            access: header.access?,
            client: header.callers().last()??,
            is_relayed: header.callers().count() > 1,
            reply_head: reply_head.into_sink(),
        })
    }

    pub(super) fn param(&self) -> Result<Raw<'_>, Failure> {
        let bytes = self.param.as_deref().ok_or_else(|| invalid("the parameter is too large"))?;
        Raw::new(bytes).map_err(invalid)
    }

    pub(super) fn has_access(&self, needed: Access) -> bool {
        self.access >= needed
    }

    /// Refuses a method that is not among these, or for which the caller's level is too low.
    pub(super) fn check(&self, methods: &[MethodInfo]) -> Result<(), Failure> {
        let is_allowed = |info: &MethodInfo| info.name == self.method && self.has_access(info.access);
        [MethodInfo::DIR, MethodInfo::LS].iter().chain(methods).any(is_allowed).then_some(()).ok_or_else(not_found)
    }

    /// The answer to `dir`.
    pub(super) fn describe(&self, methods: &[MethodInfo]) -> Outcome {
        let all = [&[MethodInfo::DIR, MethodInfo::LS], methods].concat();
        if let Some(name) = self.param()?.as_str() {
            return Ok(all.iter().any(|info| info.name == name).into());
        }
        let mut encoded = Writer::new(Vec::new());
        encoded.value(&all[..]);
        Value::from_chainpack(encoded.sink()).map_err(Failure::Unreadable)
    }

    /// The answer to `ls`.
    pub(super) fn list<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Outcome {
        let mut names = names.into_iter();
        Ok(match self.param()?.as_str() {
            Some(wanted) => names.any(|name| name == wanted).into(),
            None => names.collect(),
        })
    }

    /// The caller's level for each path and method. With an empty method, the level is not 0 if the caller
    /// may have any right at or below the path.
    pub(super) async fn rights(&self, link: &Caller, targets: &[(&str, &str)]) -> Result<CallerRights, Failure> {
        let mut rights = CallerRights::default();
        // The rights of whoever has asked another broker are known only by the request's level.
        let ceiling = if self.is_relayed { self.access } else { Access::ADMIN };
        for part in targets.chunks(CHECKED_AT_ONCE).chain(targets.is_empty().then_some(targets)) {
            let targets = part.iter().map(|&(path, method)| Value::from_iter([path, method])).collect();
            let answer = link.call(".broker", "callerRights", Value::List(vec![self.client.into(), targets])).await?;
            let Some([root, is_service, Value::List(levels)]) = answer.as_list() else { return Err(not_found()) };
            rights.root = root.as_str().unwrap_or_default().into();
            rights.is_service = is_service.as_bool() == Some(true);
            let level = |level: &Value| Access::from_level(level.as_int().unwrap_or(0)).min(ceiling).level();
            rights.levels.extend(levels.iter().map(level));
        }
        Ok(rights)
    }

    /// Tells the caller now and then that `work` goes on, and then answers with its outcome.
    pub(super) async fn answer_with<T: Encode>(&self, link: &Caller, work: impl Future<Output = Result<T, Failure>>) {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(DELAY_PERIOD, &mut work).await {
                Ok(outcome) => return self.answer(link, outcome),
                Err(_) => self.send(link, |response| response.delay(0.0)),
            }
        }
    }

    pub(super) fn answer<T: Encode>(&self, link: &Caller, outcome: Result<T, Failure>) {
        self.send(link, |response| match outcome {
            Ok(result) => response.result(&result),
            Err(Failure::Refused { code, message }) => response.error(code, &message),
            Err(other) => response.error(ErrorCode::METHOD_CALL_EXCEPTION, &other.to_string()),
        });
    }

    fn send(&self, link: &Caller, finish: impl FnOnce(Envelope<'_, Vec<u8>>)) {
        let mut payload = Writer::new(self.reply_head.clone());
        finish(Envelope::resume(&mut payload));
        link.send(payload.sink());
    }
}

/// Requests that wait for their turn, since one at a time is served. No client can take all places.
pub(super) struct Queue {
    sender: mpsc::Sender<Request>,
    by_client: RefCell<HashMap<i64, Rc<()>>>,
}

impl Queue {
    const LENGTH: usize = 128;
    const OF_ONE_CLIENT: usize = 32;

    pub(super) fn new() -> (Self, mpsc::Receiver<Request>) {
        let (sender, receiver) = mpsc::channel(Self::LENGTH);
        (Self { sender, by_client: RefCell::default() }, receiver)
    }

    pub(super) fn push(&self, link: &Caller, mut request: Request) {
        self.by_client.borrow_mut().retain(|_, places| Rc::strong_count(places) > 1);
        request.place_in_queue = self.by_client.borrow_mut().entry(request.client).or_default().clone();
        match self.sender.try_reserve() {
            Ok(place) if Rc::strong_count(&request.place_in_queue) <= Self::OF_ONE_CLIENT + 1 => place.send(request),
            _ => {
                let busy = refusal(ErrorCode::TRY_AGAIN_LATER, "too many requests wait for this service");
                request.answer::<Value>(link, Err(busy));
            }
        }
    }
}
