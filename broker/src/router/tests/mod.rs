//! The router in virtual time.

mod ambiguity;
mod bench;
mod bus;
mod chains;
mod enrolment;
mod limits;
mod lines;
mod login;
mod model;
mod mounts;
mod nodes;
mod older_peers;
mod pacing;
mod quarantine;
mod reload;
mod routing;
#[cfg(all(feature = "jwt", feature = "sealed", feature = "shared-key"))]
mod schemes;
mod signals;
mod simulation;
mod slow_lines;
mod sources;
mod stalls;
mod tokens;
mod totals;
mod uart_rig;
