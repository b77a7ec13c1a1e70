//! Making a refused login known: in the log, in the counters, and in `.broker:lines`.

use std::time::Duration;

use shvhub_protocol::ErrorCode;
use tracing::warn;

use crate::auth::AUDIT;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal};
use crate::router::tables::{Health, Lines, Links, Logins};

/// shv-libs4c misses a refusal, so its socket has to close. It then connects again without a pause,
/// so the socket is held open for this long first.
const HOLD_BEFORE_CLOSING: Duration = Duration::from_secs(5);

/// How the refusal starts that tells a peer how long it has to wait.
pub(super) const AFTER_A_FAILURE: &str = "a login has failed";

pub(super) struct Refused<'a> {
    pub(super) link: LinkId,
    pub(super) user: Option<&'a str>,
    pub(super) refusal: Refusal,
    /// For operators alone, where the peer is told less.
    pub(super) cause: Option<String>,
}

/// Returns what to answer with.
pub(super) fn report(
    context: Context<'_>,
    logins: &mut Logins,
    links: &mut Links,
    lines: &mut Lines,
    health: &mut Health,
    refused: Refused<'_>,
) -> Refusal {
    let Refused { link, user, refusal, cause } = refused;
    let origin = links[link].origin();
    let cause = cause.as_deref().unwrap_or(&refusal.message);
    let problem = format!("login refused: {cause}");
    context.count(Counter::LoginsRefused);
    warn!(target: AUDIT, user, from = %origin, "{problem}");

    // The delay after a failed login must not hide why that one failed.
    let is_delay = refusal.code == ErrorCode::TRY_AGAIN_LATER;
    let is_after_failure = is_delay && cause.starts_with(AFTER_A_FAILURE);
    health.note_refusal(user, origin, if is_after_failure { AFTER_A_FAILURE } else { cause }, context.now());
    if let Some(problems) = lines.join_problems(origin).filter(|problems| !is_delay || !problems.is_known()) {
        let user = user.map(|user| format!(" (user {user:?})")).unwrap_or_default();
        problems.set(Some(&format!("{problem}{user}")));
    }
    if !origin.is_line() && logins.ignores_answers(link) {
        logins.set_deadline(link, context.now() + HOLD_BEFORE_CLOSING);
        links.recheck(link);
    }
    refusal
}
