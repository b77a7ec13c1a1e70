//! `get` and `put`: a file through a file node, in pieces that the device accepts.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;

use super::broker::{Broker, CallFailed, LoginRefused};
use super::browse::methods;
use super::output;
use crate::client::Failure;
use crate::client::file::{self, Stat, range};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Args)]
struct Patience {
    /// How often to repeat a request that fails, a second apart, before giving up
    #[arg(long, default_value_t = 10, value_name = "N")]
    retries: u32,
}

#[derive(Args)]
pub(super) struct Get {
    /// The file node
    path: String,
    /// Where to store it; standard output if left out
    file: Option<PathBuf>,
    #[command(flatten)]
    patience: Patience,
}

#[derive(Args)]
pub(super) struct Put {
    /// What to send; `-` for standard input
    file: PathBuf,
    /// The file node
    path: String,
    #[command(flatten)]
    patience: Patience,
}

impl Get {
    pub(super) async fn run(self, broker: &mut Broker) -> Result<()> {
        let mut node = FileNode::open(broker, &self.path, &self.patience).await?;
        let (size, chunk) = (node.stat.size(), node.stat.read_size());
        let progress = progress_bar(size)?;
        let mut content = Vec::new();
        while content.len() < size {
            let piece = node.call("read", range(content.len(), chunk.min(size - content.len()))).await?;
            let piece = piece.as_blob().filter(|piece| !piece.is_empty());
            content.extend(piece.context("the file became shorter while it was read; run the command again")?);
            progress.set_position(content.len() as u64);
        }
        node.verify(&content).await?;
        drop(progress);
        match self.file.filter(|path| path != Path::new("-")) {
            Some(path) => store(&path, &content).with_context(|| format!("cannot write {}", path.display()))?,
            None => output::bytes(&content)?,
        }
        output::note(&match content.len() {
            0 => "the file is empty".into(),
            size => format!("{size} bytes received; the CRC matches"),
        });
        Ok(())
    }
}

/// An existing file is replaced whole or not at all.
fn store(path: &Path, content: &[u8]) -> std::io::Result<()> {
    let Some(existing) = path.symlink_metadata().ok().filter(std::fs::Metadata::is_file) else {
        return std::fs::write(path, content);
    };
    let partial = path.with_added_extension(format!("{}.part", std::process::id()));
    let written =
        std::fs::write(&partial, content).and_then(|()| std::fs::set_permissions(&partial, existing.permissions()));
    written.and_then(|()| std::fs::rename(&partial, path)).inspect_err(|_| drop(std::fs::remove_file(&partial)))
}

impl Put {
    pub(super) async fn run(self, broker: &mut Broker) -> Result<()> {
        let mut content = Vec::new();
        match self.file == Path::new("-") {
            true => std::io::stdin().read_to_end(&mut content),
            false => std::fs::File::open(&self.file).and_then(|mut file| file.read_to_end(&mut content)),
        }
        .with_context(|| format!("cannot read {}; the order is `put FILE PATH`", self.file.display()))?;

        let mut node = FileNode::open(broker, &self.path, &self.patience).await?;
        let offered = methods(node.broker, node.path).await?;
        ensure!(offered.named("write").is_some(), "{} cannot be written", node.path);
        let (size, resizable) = (node.stat.size(), offered.named("truncate").is_some());
        ensure!(resizable || !content.is_empty(), "{} is empty, so nothing was sent", self.file.display());
        ensure!(
            resizable || content.len() <= size,
            "{} holds {size} bytes, and the file has {}",
            node.path,
            content.len()
        );

        // Before the writes, because pySHV's `truncate` also erases what it keeps.
        if resizable && size > content.len() {
            node.call("truncate", Value::Int(content.len() as i64)).await?;
        }
        let (chunk, progress) = (node.stat.write_size(), progress_bar(content.len())?);
        for (offset, piece) in (0..).step_by(chunk).zip(content.chunks(chunk)) {
            node.call("write", file::piece(offset, piece)).await?;
            progress.inc(piece.len() as u64);
        }
        node.verify(&content).await?;
        drop(progress);
        let (path, sent) = (node.path, content.len());
        output::note(&match sent {
            0 => format!("{} is empty, and so is {path} now", self.file.display()),
            _ if !resizable && sent < size => {
                format!("{sent} bytes sent; the CRC matches; {path} keeps its size of {size}")
            }
            _ => format!("{sent} bytes sent; the CRC matches"),
        });
        Ok(())
    }
}

/// Shown only on a terminal.
fn progress_bar(size: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")?;
    Ok(ProgressBar::new(size as u64).with_style(style).with_finish(ProgressFinish::AndClear))
}

struct FileNode<'a> {
    broker: &'a mut Broker,
    path: &'a str,
    retries: u32,
    stat: Stat,
    /// Methods that have worked, so that MethodNotFound from them means that the device is away.
    proven: Vec<&'static str>,
}

impl<'a> FileNode<'a> {
    async fn open(broker: &'a mut Broker, path: &'a str, patience: &Patience) -> Result<Self> {
        let path = path.trim_matches('/');
        let stat = Stat::new(broker.call(path, "stat", Value::Null).await?);
        let stat = stat.with_context(|| format!("{path} is not a file node"))?;
        Ok(Self { broker, path, retries: patience.retries, stat, proven: Vec::new() })
    }

    /// Every request here can be repeated safely, also across a reboot of the device or the broker.
    async fn call(&mut self, method: &'static str, param: Value) -> Result<Value> {
        let mut left = self.retries;
        loop {
            let error = match self.broker.call(self.path, method, param.clone()).await {
                Ok(result) => {
                    self.proven.extend((!self.proven.contains(&method)).then_some(method));
                    return Ok(result);
                }
                Err(error) => error,
            };
            let is_transient = match error.downcast_ref::<CallFailed>().map(CallFailed::failure) {
                Some(Failure::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. }) => {
                    left < self.retries || self.proven.contains(&method)
                }
                Some(failure) => failure.is_transient(),
                None => !error.downcast_ref::<LoginRefused>().is_some_and(LoginRefused::is_final),
            };
            if !is_transient || left == 0 {
                return Err(error);
            }
            if left == self.retries {
                output::note(&format!("{error:#}; trying again"));
            }
            left -= 1;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    async fn verify(&mut self, content: &[u8]) -> Result<()> {
        for span in file::crc_spans(content) {
            if !span.matches(&self.call("crc", span.param()).await.context("the transfer cannot be checked")?) {
                bail!("the CRC of {} differs from that of the transfer; run the command again", self.path);
            }
        }
        Ok(())
    }
}
