//! The real router and the real services in virtual time, with scripted devices, disks and servers.

mod board;
mod client;
mod disk;
mod faults;
mod firmware;
mod mqtt_server;
mod nats_server;
mod peer;
mod rights;
mod rollouts;
mod simulation;
mod stale;
mod world;
