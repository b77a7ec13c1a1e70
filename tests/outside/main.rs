//! The built program, seen from outside: real sockets, pseudo-terminals, signals and files.

mod administration;
mod bus;
mod commands;
mod demo;
mod first_board;
mod host;
mod hub;
mod imports;
mod mistakes;
mod peers;
mod ports;
mod serial;
mod slow;
mod tokens;
mod transfer;
