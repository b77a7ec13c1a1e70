//! The fleet's table in the state file.

use super::{Command, Fleet, Report};
use crate::services::host::backends::Blocking;
use crate::store::Store;

pub(in crate::services) fn backend(store: Store) -> Blocking<Fleet> {
    let in_words = |error: anyhow::Error| format!("{error:#}");
    Blocking::new(move |command| match command {
        Command::Read => Report::Read(store.read_fleet().map_err(in_words)),
        Command::Write(batch) => Report::Written(store.write_fleet(&batch).map_err(in_words)),
    })
}
