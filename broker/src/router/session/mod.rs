//! From `hello` to a mounted session, and its end.

pub(super) mod admission;
pub(super) mod claim;
pub(super) mod deadlines;
pub(super) mod dial;
pub(super) mod ending;
pub(super) mod installation;
pub(super) mod login;
pub(super) mod opening;
mod refusal;
pub(super) mod review;
pub(super) mod services;

/// The bytes of `hello`, `login` and their answers, with a long token.
const LOGIN_SIZE: usize = 600;
