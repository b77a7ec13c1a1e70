//! Making a refused login known: in the log, in the counters, and in `.broker:lines`.

use shvhub_protocol::ErrorCode;
use tracing::warn;

use crate::auth::AUDIT;
use crate::router::context::Context;
use crate::router::counters::Counter;
use crate::router::message::{LinkId, Refusal};
use crate::router::tables::{Lines, Links, Logins};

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
    logins: &Logins,
    links: &mut Links,
    lines: &mut Lines,
    refused: Refused<'_>,
) -> Refusal {
    let Refused { link, user, refusal, cause } = refused;
    let origin = links[link].origin();
    let problem = format!("login refused: {}", cause.as_deref().unwrap_or(&refusal.message));
    context.count(Counter::LoginsRefused);
    warn!(target: AUDIT, user, from = %origin, "{problem}");

    // The delay after a failed login must not hide why that one failed.
    let is_delay = refusal.code == ErrorCode::TRY_AGAIN_LATER;
    if let Some(problems) = lines.join_problems(origin).filter(|problems| !is_delay || !problems.is_known()) {
        let user = user.map(|user| format!(" (user {user:?})")).unwrap_or_default();
        problems.set(Some(&format!("{problem}{user}")));
    }
    if !origin.is_line() && logins.ignores_answers(link) {
        links.close_after_answer(link, "its login was refused");
    }
    refusal
}
