//! Messages that set a property or call a method.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use shvhub_chainpack::Value;

use super::{Mqtt, Purpose};
use crate::client::{self, Answer, Call, Failure, Method, Methods, Timeout};
use crate::services::bridge::{Place, Places, is_own_session};
use crate::services::host::Context;
use crate::services::mirror::{Mirror, View};
use crate::types::{Given, Type};

pub(super) const MAX_COMMAND: usize = 64 * 1024;
/// A switch must not move long after somebody asked for it.
const MAX_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Order {
    pub(super) path: String,
    /// `None` for `…/set`.
    pub(super) method: Option<String>,
    pub(super) payload: Bytes,
}

impl Order {
    pub(super) fn method(&self) -> &str {
        self.method.as_deref().unwrap_or("set")
    }

    fn check(&self, view: &View) -> Result<(), Failure> {
        if self.payload.is_empty() {
            // That is also how a retained command is removed, which must not carry it out.
            return Err(Failure::invalid("an empty message calls nothing; send null for no parameter"));
        }
        if self.payload.len() > MAX_COMMAND {
            return Err(Failure::invalid(format!("a command has at most {} KiB", MAX_COMMAND / 1024)));
        }
        if !view.contains(&self.path) || is_own_session(&self.path) {
            return Err(Failure::not_found());
        }
        Ok(())
    }

    /// `present` is the property's value, which gives the fields that the message leaves out.
    fn param(&self, takes: &Type, present: Option<&Value>) -> Result<Value, Failure> {
        let text = str::from_utf8(&self.payload).map_err(|_| Failure::invalid("the message is not UTF-8"))?;
        // Text may happen to look like JSON of another type.
        let as_text = |problem| match takes {
            Type::String(_) if !text.starts_with('"') => takes.read(&Given::Word(text.into()), present),
            _ => Err(problem),
        };
        takes.read(&given(text), present).or_else(as_text).map_err(Failure::invalid)
    }
}

/// JSON where it is that, and otherwise a bare word such as `on`.
fn given(text: &str) -> Given {
    match serde_json::from_str::<Value>(text) {
        // As a word, a number keeps its decimal digits.
        Ok(Value::Double(_)) => Given::Word(text.trim().into()),
        Ok(value) => Given::from(&value),
        Err(_) => Given::Word(text.into()),
    }
}

/// The call that an order is waiting for.
enum Step {
    Describe,
    ReadPresent { takes: Type },
    Call { gives: Type },
}

struct Waiting {
    order: Order,
    since: Instant,
    place: Place,
}

/// The first order is being carried out.
struct Lane {
    orders: VecDeque<Waiting>,
    step: Step,
}

/// An order that has ended, with its result as JSON.
pub(super) struct Ended {
    pub(super) order: Order,
    pub(super) outcome: Result<String, Failure>,
}

/// Orders for one device are carried out one after the other, and those for different devices at once.
#[derive(Default)]
pub(super) struct Commands {
    /// By mount point.
    lanes: BTreeMap<Arc<str>, Lane>,
    places: Places,
    ended: VecDeque<Ended>,
}

fn too_late() -> Failure {
    Failure::later("the command has waited too long, and was not sent")
}

fn ask(call: Call, timeout: Timeout, mount_point: &Arc<str>, context: &mut Context<Mqtt>) {
    context.call(call, timeout, Purpose::Order(mount_point.clone()));
}

impl Commands {
    pub(super) fn count_waiting(&self) -> usize {
        self.lanes.values().map(|lane| lane.orders.len()).sum()
    }

    pub(super) fn next_ended(&mut self) -> Option<Ended> {
        self.ended.pop_front()
    }

    pub(super) fn add(&mut self, order: Order, view: &View, context: &mut Context<Mqtt>, mirror: &Mirror) {
        let take_place = |()| {
            let place = self.places.take(&order.path, order.path.len() + order.payload.len(), mirror);
            place.ok_or_else(|| Failure::later("too many commands wait"))
        };
        let place = match order.check(view).and_then(take_place) {
            Ok(place) => place,
            Err(failure) => return self.ended.push_back(Ended { order, outcome: Err(failure) }),
        };
        let mount_point = place.mount_point.clone();
        let lane =
            self.lanes.entry(mount_point.clone()).or_insert(Lane { orders: VecDeque::new(), step: Step::Describe });
        lane.orders.push_back(Waiting { order, since: context.now(), place });
        if lane.orders.len() == 1 {
            self.begin_first(&mount_point, context);
        }
    }

    fn end_first(&mut self, mount_point: &str, outcome: Result<String, Failure>) {
        let Some(Waiting { order, place, .. }) =
            self.lanes.get_mut(mount_point).and_then(|lane| lane.orders.pop_front())
        else {
            return;
        };
        self.places.give_back(place);
        self.ended.push_back(Ended { order, outcome });
    }

    fn begin_first(&mut self, mount_point: &Arc<str>, context: &mut Context<Mqtt>) {
        while let Some(lane) = self.lanes.get_mut(mount_point) {
            match lane.orders.front() {
                None => drop(self.lanes.remove(mount_point)),
                Some(first) if first.since + MAX_WAIT < context.now() => self.end_first(mount_point, Err(too_late())),
                Some(first) => {
                    lane.step = Step::Describe;
                    return ask(
                        Call::new(&first.order.path, "dir", &Value::Null),
                        Timeout::QUICK,
                        mount_point,
                        context,
                    );
                }
            }
        }
    }

    pub(super) fn on_answer(&mut self, mount_point: &Arc<str>, answer: Answer<'_>, context: &mut Context<Mqtt>) {
        let Some(lane) = self.lanes.get_mut(mount_point) else { return };
        if let Some(outcome) = lane.advance(answer, mount_point, context).transpose() {
            self.end_first(mount_point, outcome);
            self.begin_first(mount_point, context);
        }
    }
}

impl Lane {
    /// Makes the next call for the first order, or returns its result.
    fn advance(
        &mut self,
        answer: Answer<'_>,
        mount_point: &Arc<str>,
        context: &mut Context<Mqtt>,
    ) -> Result<Option<String>, Failure> {
        let Some(Waiting { order, since, .. }) = self.orders.front() else { return Ok(None) };
        let (param, gives) = match (&self.step, answer) {
            // Without its type, the value would go unchecked and in the wrong form.
            (Step::Describe | Step::ReadPresent { .. }, Err(failure)) if failure.is_transient() => return Err(failure),
            (Step::Describe, listing) => {
                let methods = Methods::read(listing.unwrap_or_default());
                let method = methods.named(order.method());
                let takes = method.map(Method::param_type).unwrap_or_default();
                if order.method() == "set" && takes.has_fields() && methods.harmless_getter().is_some() {
                    self.step = Step::ReadPresent { takes };
                    ask(Call::new(&order.path, "get", &Value::Null), Timeout::QUICK, mount_point, context);
                    return Ok(None);
                }
                (order.param(&takes, None)?, method.map(Method::result_type).unwrap_or_default())
            }
            (Step::ReadPresent { takes }, present) => {
                (order.param(takes, present.and_then(client::decode).ok().as_ref())?, Type::Any)
            }
            (Step::Call { gives }, result) => {
                let json = gives.named_json(&client::decode(result?)?).ok_or(Failure::TooCostly)?;
                return Ok(Some(json.to_string()));
            }
        };
        if *since + MAX_WAIT < context.now() {
            return Err(too_late());
        }
        ask(Call::new(&order.path, order.method(), &param).with_user_id(), Timeout::LONG, mount_point, context);
        self.step = Step::Call { gives };
        Ok(None)
    }
}
