//! The UserId of a message: the chain of users on whose behalf it travels.

use shvhub_chainpack::Raw;

/// As text. libshv sends a Map.
pub(super) fn text(user_id: Raw<'_>) -> String {
    if let Some(text) = user_id.as_str() {
        return text.into();
    }
    let field = |name| user_id.field(name).and_then(Raw::as_str).unwrap_or_default();
    entry(field("shvUser"), field("brokerId"))
}

/// With one more user at its end.
pub(super) fn extended(user_id: Raw<'_>, user: &str, broker: &str) -> String {
    let (earlier, own) = (text(user_id), entry(user, broker));
    if earlier.is_empty() { own } else { format!("{earlier};{own}") }
}

fn entry(user: &str, broker: &str) -> String {
    if broker.is_empty() { user.into() } else { format!("{user}:{broker}") }
}
