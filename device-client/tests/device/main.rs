//! The device against a scripted broker, in virtual time.

mod bench;
mod bus;
mod drivers;
mod files;
mod groups;
mod meaning;
mod outgoing;
mod queued;
mod session;
mod settings;
mod tree;
