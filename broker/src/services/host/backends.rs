//! The pieces from which the real backends are made.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

use super::service::{Backend, Service};

/// So many reports wait for the host before their connection stops reading.
const MAX_WAITING_REPORTS: usize = 64;

/// For a service that has no disk and no server.
pub(in crate::services) struct NoBackend;

impl<S: Service<Command = Infallible>> Backend<S> for NoBackend {
    fn submit(&mut self, command: Infallible) {
        match command {}
    }

    fn poll_report(&mut self, _: &mut Context<'_>) -> Poll<S::Report> {
        Poll::Pending
    }
}

/// Carries out each command on a thread that may wait for the disk. Commands can overtake one another.
pub(in crate::services) struct Blocking<S: Service> {
    run: Arc<dyn Fn(S::Command) -> S::Report + Send + Sync>,
    running: FuturesUnordered<JoinHandle<S::Report>>,
}

impl<S: Service> Blocking<S> {
    pub(in crate::services) fn new(run: impl Fn(S::Command) -> S::Report + Send + Sync + 'static) -> Self {
        Self { run: Arc::new(run), running: FuturesUnordered::new() }
    }
}

impl<S: Service<Command: Send, Report: Send>> Backend<S> for Blocking<S> {
    fn submit(&mut self, command: S::Command) {
        let run = self.run.clone();
        self.running.push(spawn_blocking(move || run(command)));
    }

    fn poll_report(&mut self, context: &mut Context<'_>) -> Poll<S::Report> {
        match self.running.poll_next_unpin(context) {
            Poll::Ready(Some(Ok(report))) => Poll::Ready(report),
            Poll::Ready(Some(Err(failure))) => std::panic::resume_unwind(failure.into_panic()),
            Poll::Ready(None) | Poll::Pending => Poll::Pending,
        }
    }
}

/// The task that holds one connection to a server. It ends when this is dropped, so nothing that was meant
/// for one connection reaches the next.
pub(in crate::services) struct Connection<Message, Report> {
    task: JoinHandle<()>,
    /// It is handed over as a whole, which is cheaper than each message on its own.
    batch: Vec<Message>,
    /// The service bounds how much is on its way.
    batches: mpsc::UnboundedSender<Vec<Message>>,
    reports: mpsc::Receiver<Report>,
}

impl<Message, Report> Connection<Message, Report> {
    pub(in crate::services) fn spawn<F: Future<Output = ()> + Send + 'static>(
        run: impl FnOnce(mpsc::UnboundedReceiver<Vec<Message>>, mpsc::Sender<Report>) -> F,
    ) -> Self {
        let (batches, outgoing) = mpsc::unbounded_channel();
        let (incoming, reports) = mpsc::channel(MAX_WAITING_REPORTS);
        Self { task: tokio::spawn(run(outgoing, incoming)), batch: Vec::new(), batches, reports }
    }

    pub(in crate::services) fn send(&mut self, message: Message) {
        self.batch.push(message);
    }

    /// This also hands over what has been sent since the last call.
    pub(in crate::services) fn poll_report(&mut self, context: &mut Context<'_>) -> Poll<Report> {
        if !self.batch.is_empty() {
            self.batches.send(std::mem::take(&mut self.batch)).ok();
        }
        match self.reports.poll_recv(context) {
            Poll::Ready(Some(report)) => Poll::Ready(report),
            Poll::Ready(None) | Poll::Pending => Poll::Pending,
        }
    }
}

impl<Message, Report> Drop for Connection<Message, Report> {
    fn drop(&mut self) {
        self.task.abort();
    }
}
