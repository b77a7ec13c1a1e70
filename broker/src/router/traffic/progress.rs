//! Calls that wait for a slow line.

use std::time::Instant;

use crate::router::message::{CallKey, LinkId};
use crate::router::tables::{Budgets, Calls, Link, Links, Sessions, WayBack};

/// Keeps the calls from timing out whose bytes the line is moving, and sends a Delay to the callers
/// that have asked for one. Older clients would take a Delay for the result.
pub(in crate::router) fn report(
    sessions: &Sessions,
    links: &mut Links,
    calls: &mut Calls,
    budgets: &mut Budgets,
    device: LinkId,
    now: Instant,
) {
    let arriving = links[device].arriving_response();
    if let Some((position, _)) = arriving.as_ref().and_then(|key| calls.progress_of(device, key)) {
        links.note_progress(device, position);
    }
    links.check_progress(device, now);
    if calls.owes_any(device) {
        links.watch_progress(device, now);
    }

    let Some(transit) = links[device].transit() else { return };
    let moving = calls.renew(device, now, |key, position, has_answer| {
        (!has_answer || arriving.as_ref() == Some(key)) && transit.is_moving_for(position, now)
    });
    for WayBack { caller, key } in moving {
        if sessions.get(caller).is_some_and(|session| session.wants_line_progress) {
            links.reply_for_device(budgets, caller, &key, |response| response.delay(0.0));
        }
    }
}

/// Whether the call is still in the queue of a line, or behind others that the line is answering.
pub(super) fn is_on_its_way(link: &Link, calls: &Calls, device: LinkId, key: &CallKey, now: Instant) -> bool {
    let (Some(transit), Some((position, false))) = (link.transit(), calls.progress_of(device, key)) else {
        return false;
    };
    position > transit.delivered(link.written_position(), now) || transit.is_moving_for(position, now)
}
