//! The stream on the server, and the file with the feed's position.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Context as _, Result};
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, Info, LastRawMessageErrorKind, Stream};
use async_nats::{Client, jetstream};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{Command, Feed, LaneEnd, Report, Settings, StreamState};
use crate::files;
use crate::services::dialing::with_jitter;
use crate::services::host::Backend;
use crate::services::nats::connection::SharedClient;

const FILE_NAME: &str = "nats-position.json";

struct Opened {
    client: Client,
    context: jetstream::Context,
    stream: Stream,
}

pub(in crate::services) struct JetStream {
    name: String,
    file: PathBuf,
    clients: watch::Receiver<Option<Client>>,
    /// The latest `Open` fills it.
    opened: Arc<OnceLock<Opened>>,
    under_way: FuturesUnordered<LocalBoxFuture<'static, Result<Report>>>,
}

impl Opened {
    async fn open(name: String, mut clients: watch::Receiver<Option<Client>>, pause: Duration) -> Result<Self> {
        sleep(with_jitter(pause)).await;
        let client = clients.wait_for(Option::is_some).await?.clone().context("there is no connection")?;
        let config = Config {
            name,
            subjects: vec!["shv.*.history.>".into()],
            num_replicas: if client.server_info().cluster.is_some() { 3 } else { 1 },
            ..Config::default()
        };
        let context = jetstream::new(client.clone());
        let stream = context.get_or_create_stream(config).await?;
        Ok(Self { client, context, stream })
    }

    fn state_of(&self, info: &Info) -> StreamState {
        let of_stream = usize::try_from(info.config.max_message_size).ok().filter(|&size| size > 0);
        StreamState {
            created_nanos: info.created.unix_timestamp_nanos(),
            messages: info.state.messages,
            last_sequence: info.state.last_sequence,
            max_message_size: self.client.max_payload().min(of_stream.unwrap_or(usize::MAX)),
        }
    }

    async fn inspect(&self) -> Result<StreamState> {
        Ok(self.state_of(&self.stream.get_info().await?))
    }

    async fn find_end(&self, subject: &str) -> Result<Option<LaneEnd>> {
        match self.stream.get_last_raw_message_by_subject(subject).await {
            Ok(last) => Ok(Some(LaneEnd { sequence: last.sequence, payload: last.payload })),
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    async fn look_at_wrong_end(&self, lane: usize, subject: &str) -> Result<Report> {
        Ok(Report::WrongEnd { lane, end: self.find_end(subject).await?, stream: self.inspect().await? })
    }

    async fn publish(&self, lane: usize, subject: String, message: PublishMessage) -> Result<Report> {
        match self.context.send_publish(subject.clone(), message).await?.await {
            Ok(stored) => Ok(Report::Stored { lane, sequence: stored.sequence }),
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => {
                // This is seldom, and would make the future of every record several times as large.
                Box::pin(self.look_at_wrong_end(lane, &subject)).await
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn read_position(file: &Path) -> Result<Option<Vec<u8>>, String> {
    match std::fs::read(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).map_err(|error| files::cannot_read(file, &error)),
    }
}

fn write_position(file: &Path, bytes: &[u8]) -> Result<(), String> {
    let draft = file.with_added_extension("new");
    std::fs::write(&draft, bytes).map_err(|error| files::cannot_write(&draft, &error))?;
    std::fs::rename(draft, file).map_err(|error| files::cannot_write(file, &error))
}

impl JetStream {
    pub(in crate::services) fn new(settings: &Settings, client: &SharedClient, state_folder: &Path) -> Self {
        Self {
            name: settings.stream.clone(),
            file: state_folder.join(FILE_NAME),
            clients: client.subscribe(),
            opened: Arc::default(),
            under_way: FuturesUnordered::new(),
        }
    }

    fn on_disk(&mut self, work: impl FnOnce(&Path) -> Report + Send + 'static) {
        let file = self.file.clone();
        let running = spawn_blocking(move || work(&file));
        self.under_way.push(Box::pin(async { Ok(running.await?) }));
    }

    fn on_stream(&mut self, work: impl AsyncFnOnce(&Opened) -> Result<Report> + 'static) {
        let opened = self.opened.clone();
        self.under_way.push(Box::pin(async move { work(opened.get().context("the stream is not open")?).await }));
    }
}

impl Backend<Feed> for JetStream {
    fn submit(&mut self, command: Command) {
        match command {
            Command::ReadPosition => self.on_disk(|file| Report::PositionRead(read_position(file))),
            Command::WritePosition(bytes) => {
                self.on_disk(move |file| Report::PositionWritten(write_position(file, &bytes)))
            }
            Command::Open { pause } => {
                self.under_way.clear();
                self.opened = Arc::default();
                let (opening, place) =
                    (Opened::open(self.name.clone(), self.clients.clone(), pause), self.opened.clone());
                self.under_way.push(Box::pin(async move {
                    let opened = opening.await?;
                    let opened = place.get_or_init(|| opened);
                    Ok(Report::Stream(opened.state_of(opened.stream.cached_info())))
                }));
            }
            Command::Inspect => self.on_stream(async |opened| opened.inspect().await.map(Report::Stream)),
            Command::FindEnd { lane, subject } => {
                self.on_stream(async move |opened| Ok(Report::End { lane, end: opened.find_end(&subject).await? }));
            }
            Command::Publish { lane, subject, message_id, after_sequence, text } => {
                let message = PublishMessage::build().payload(text).message_id(message_id);
                let message = message.expected_last_subject_sequence(after_sequence);
                self.on_stream(async move |opened| opened.publish(lane, subject, message).await);
            }
        }
    }

    fn poll_report(&mut self, context: &mut Context<'_>) -> Poll<Report> {
        // A client that is held here would keep the connection of a bridge that has been started anew, or is gone.
        if self.opened.get().is_some()
            && self.clients.has_changed().unwrap_or(false)
            && self.clients.borrow_and_update().is_none()
        {
            return Poll::Ready(Report::Failed("the connection is lost".into()));
        }
        match self.under_way.poll_next_unpin(context) {
            Poll::Ready(Some(outcome)) => {
                Poll::Ready(outcome.unwrap_or_else(|error| Report::Failed(error.to_string())))
            }
            Poll::Ready(None) | Poll::Pending => Poll::Pending,
        }
    }
}
