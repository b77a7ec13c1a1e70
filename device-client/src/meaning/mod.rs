//! What a value means: its type description, its range and its precision.

pub(crate) mod description;
mod fixed;
pub(crate) mod number;
mod typed;

pub use fixed::{Fixed, decode_units};
pub use typed::Typed;
pub(crate) use typed::checked;
pub use typed::expect_imap;
