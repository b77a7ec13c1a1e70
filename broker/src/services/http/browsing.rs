//! The console's questions about a device's tree, so that it goes by the same walk and the same rules as all else.
//!
//! `{"methods": PATH}` asks for a node's methods. `{"walk": PATH, "number": N}` asks for the path of the next node
//! at or below that, or null at the end; a higher number begins a new walk. Each takes at most one call.

use std::collections::HashMap;

use serde_json::{Value as Json, json};
use shvhub_chainpack::{Raw, Value};

use crate::client::walk::{self, Place, Walk};
use crate::client::{Answer, Call, Failure, Method, Methods};

/// A page with more would be of no use, and the tree shows the rest.
const MAX_NODES: usize = 400;
const MAX_OPEN: usize = 256;

pub(super) enum Question {
    Methods { path: String },
    NextNode { start: String, number: i64 },
}

impl Question {
    pub(super) fn read(request: &Json) -> Option<Self> {
        if let Some(path) = request["methods"].as_str() {
            return Some(Self::Methods { path: path.into() });
        }
        Some(Self::NextNode { start: request["walk"].as_str()?.into(), number: request["number"].as_i64()? })
    }
}

/// What a call's answer is needed for.
pub(super) enum Open {
    Methods,
    Listing { number: i64, place: Place },
}

pub(super) enum Step {
    Call(Call),
    Answered(Result<Json, Failure>),
}

#[derive(Default)]
pub(super) struct Browsing {
    /// By the ID of the request.
    open: HashMap<i64, Open>,
    walk: Option<(i64, Walk)>,
}

fn describe(method: &Method) -> Json {
    json!({
        "name": method.name,
        "param": method.param.as_deref().unwrap_or_default(),
        "result": method.result.as_deref().unwrap_or_default(),
        "isSafeToPoll": method.is_safe_to_poll(),
        "hasLargeResult": method.has_large_result(),
    })
}

pub(super) fn describe_methods(listing: Raw<'_>) -> Json {
    let methods = Methods::read(listing).only_own();
    json!({ "methods": Vec::from_iter(methods.iter().map(describe)), "signalsChanges": methods.signals_changes() })
}

impl Browsing {
    pub(super) fn ask(&mut self, id: i64, question: Question) -> Step {
        if self.open.len() >= MAX_OPEN {
            return Step::Answered(Err(Failure::later("too many questions about nodes are open")));
        }
        let (call, open) = match question {
            Question::Methods { path } => (Call::new(&path, "dir", &Value::Null), Open::Methods),
            Question::NextNode { start, number } => {
                if self.walk.as_ref().is_none_or(|&(latest, _)| latest < number) {
                    self.walk = Some((number, Walk::new(&start, (), MAX_NODES)));
                }
                let Some(place) = self.walk_numbered(number).and_then(Walk::next_place) else {
                    return Step::Answered(Ok(Json::Null));
                };
                (Call::new(&place.path, "ls", &Value::Null), Open::Listing { number, place })
            }
        };
        self.open.insert(id, open);
        Step::Call(call.with_user_id())
    }

    fn walk_numbered(&mut self, number: i64) -> Option<&mut Walk> {
        self.walk.as_mut().filter(|(latest, _)| *latest == number).map(|(_, walk)| walk)
    }

    /// `None` unless the call with this ID was made for a question.
    pub(super) fn take_open(&mut self, id: i64) -> Option<Open> {
        self.open.remove(&id)
    }

    /// Only a failure at the start of the walk is the walk's own.
    pub(super) fn on_listing(&mut self, number: i64, place: Place, listing: Answer<'_>) -> Result<Json, Failure> {
        let listing = if place.depth == 0 { listing? } else { listing.unwrap_or_default() };
        let Some(walk) = self.walk_numbered(number) else { return Ok(Json::Null) };
        walk.enter(&place, walk::names(listing), |name| walk::is_of_application(name).then_some(())).ok();
        Ok(json!({ "path": place.path, "isCutShort": walk.is_cut_short() }))
    }
}
