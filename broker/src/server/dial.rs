//! Keeps the connection of a `[[connect]]` entry up. Serial ones are kept like any other port.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::connect::connect_with;
use super::edge;
use super::event::Event;
use super::layers::Layers;
use super::stream::{Stream, delegate_io};
use crate::router::{Listener, Origin, PartKind};
use crate::url::Address;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(super) async fn keep_connected(
    address: Address,
    layers: Layers,
    listener: Arc<Listener>,
    events: mpsc::Sender<Event>,
) {
    let (mut pause, mut last_problem) = (FIRST_PAUSE, String::new());
    events.send(Event::Report(PartKind::Uplink, listener.clone(), Some("it is connecting".into()))).await.ok();
    loop {
        match attempt(address.clone(), layers.clone()).await {
            Ok(stream) => {
                let (began, (_closed, on_close)) = (Instant::now(), oneshot::channel());
                events
                    .send(Event::Opened(Origin::new(listener.clone(), None), Box::new(Watched { stream, _closed })))
                    .await
                    .ok();
                on_close.await.ok();
                last_problem.clear();
                // One that ended at once was refused, and trying again soon would not help.
                if began.elapsed() > LONGEST_PAUSE {
                    pause = FIRST_PAUSE;
                }
            }
            Err(error) => {
                let problem = format!("{error:#}");
                if problem != last_problem {
                    warn!("cannot connect to {address}, and will keep trying: {problem}");
                }
                let report = Some(format!("cannot connect: {problem}"));
                events.send(Event::Report(PartKind::Uplink, listener.clone(), report)).await.ok();
                last_problem = problem;
            }
        }
        // Jitter keeps many gateways from all coming back at the same moment.
        sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

async fn attempt(address: Address, layers: Layers) -> Result<Box<dyn Stream>> {
    let has_tls = address.net().is_some_and(|net| net.tls.is_some());
    let connecting = async move {
        let outcome = timeout(LONGEST_PAUSE, connect_with(&address, &layers)).await;
        outcome.ok().with_context(|| format!("there is no answer within {LONGEST_PAUSE:?}"))?
    };
    if has_tls { edge::handle()?.spawn(connecting).await? } else { connecting.await }
}

/// Tells when the hub has let go of it.
struct Watched {
    stream: Box<dyn Stream>,
    _closed: oneshot::Sender<()>,
}

impl Stream for Watched {
    fn is_still_trusted(&mut self) -> bool {
        self.stream.is_still_trusted()
    }

    fn held(&self) -> usize {
        self.stream.held()
    }

    fn limit_messages(&mut self, size: usize) {
        self.stream.limit_messages(size);
    }
}

delegate_io!(Watched);
