//! Looks for new revocation lists.

use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tracing::warn;

use super::event::Event;
use crate::config::RevocationLists;

pub(super) async fn keep_reading(folder: PathBuf, period: Duration, events: mpsc::Sender<Event>) {
    loop {
        tokio::time::sleep(period).await;
        let folder = folder.clone();
        match spawn_blocking(move || RevocationLists::read(&folder)).await.unwrap_or_else(|error| Err(error.into())) {
            Ok(lists) => drop(events.send(Event::RevocationLists(lists)).await),
            Err(error) => warn!("the old revocation lists stay in force: {error:#}"),
        }
    }
}
