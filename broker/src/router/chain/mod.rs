//! Other brokers: the children that are mounted here, and the parents that see a subtree of ours.

pub(super) mod children;
pub(super) mod export;
pub(super) mod pings;
