//! The update of one device. Each step can be repeated, so it can be begun anew after any interruption.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use shvhub_chainpack::Value;
use tokio::time::{Instant, sleep, timeout};

use super::image::Image;
use super::rollout::Stage;
use crate::client::file::{self, Stat};
use crate::client::{Caller, Failure};
use crate::pattern;

const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// A request to a device that is just restarting is lost without an error.
const LOOK_TIME: Duration = Duration::from_secs(3);
/// How often the transfer is begun, since a device that restarts has to get it from the start.
const TRANSFERS: usize = 3;
/// For so long after the request to restart, the old version may be that of a device which has yet to do so.
const RESTART_TIME: Duration = Duration::from_secs(10);

pub(super) struct Device<'a> {
    pub(super) link: &'a Caller,
    pub(super) path: &'a str,
    pub(super) image: &'a Image,
    /// How long it may be away.
    pub(super) patience: Duration,
}

/// What runs on a device.
pub(super) struct Running {
    pub(super) version: String,
    pub(super) is_confirmed: bool,
}

impl Device<'_> {
    async fn call(&self, node: &str, method: &str, param: Value) -> Result<Value, Failure> {
        self.link.call(&pattern::join(self.path, node), method, param).await
    }

    async fn text(&self, node: &str, method: &str) -> Result<Option<String>, Failure> {
        match self.call(node, method, Value::Null).await {
            Err(failure) if failure.is_not_found() => Ok(None),
            outcome => Ok(outcome?.as_str().map(Into::into)),
        }
    }

    async fn running(&self) -> Result<Running, Failure> {
        // In this order, firmware that goes back between the two calls cannot pass for new and confirmed.
        let stable = self.call("fwStable", "get", Value::Null).await?;
        let version = self.call(".app", "version", Value::Null).await?.as_str().unwrap_or_default().into();
        Ok(Running { version, is_confirmed: stable.as_int() == Some(1) || stable.as_bool() == Some(true) })
    }

    /// Finds out which version runs and what there is to do, and changes nothing.
    pub(super) async fn examine(&self) -> (Option<String>, Stage) {
        self.try_to_examine().await.unwrap_or_else(|error| (None, Stage::Failed(format!("{error:#}"))))
    }

    /// A device that is missing is waited for until `deadline`.
    pub(super) async fn examine_when_mounted(&self, deadline: Option<Instant>) -> (Option<String>, Stage) {
        loop {
            let (version, stage) = self.examine().await;
            if stage != Stage::Missing || deadline.is_none_or(|deadline| Instant::now() >= deadline) {
                return (version, stage);
            }
            sleep(LOOK_AGAIN).await;
        }
    }

    async fn try_to_examine(&self) -> Result<(Option<String>, Stage)> {
        let Some(name) = self.text(".app", "name").await? else { return Ok((None, Stage::Missing)) };
        if !self.image.is_for(&name) && !self.text(".device", "name").await?.is_some_and(|it| self.image.is_for(&it)) {
            return Ok((None, Stage::Skipped(format!("the image is not for {name:?}"))));
        }
        let running = self.running().await.context("it takes no updates: fwStable:get")?;
        let is_current = self.image.is_version(&running.version);
        if !is_current {
            let (size, needed) = (self.stat().await?.size(), self.image.bytes().len());
            ensure!(needed <= size, "its slot holds {size} bytes, and the image has {needed}");
        }
        Ok((Some(running.version), if is_current && running.is_confirmed { Stage::UpToDate } else { Stage::Waiting }))
    }

    async fn stat(&self) -> Result<Stat> {
        let stat =
            self.call("fwUpdate", "stat", Value::Null).await.context("fwUpdate:stat, which needs the level srv")?;
        Stat::new(stat).context("fwUpdate is no file")
    }

    /// Waits until the device is mounted, and runs firmware that passes the test. That is told if it was away.
    async fn wait_for(&self, what: &str, is_it: impl Fn(&Running, bool) -> bool) -> Result<Running> {
        let (deadline, mut was_away) = (Instant::now() + self.patience, false);
        let mut on_trial = None;
        while Instant::now() < deadline {
            match timeout(LOOK_TIME.max(self.patience / 20), self.running()).await {
                Ok(Ok(running)) if is_it(&running, was_away) => return Ok(running),
                Ok(Ok(running)) => on_trial = (!running.is_confirmed).then_some(running.version),
                Ok(Err(failure @ Failure::Link(_))) => return Err(failure.into()),
                Ok(Err(_)) | Err(_) => was_away = true,
            }
            sleep(LOOK_AGAIN).await;
        }
        let cause = on_trial.map(|version| format!(", and was last seen with version {version} on trial"));
        bail!("it has not {what} within {}{}", humantime::format_duration(self.patience), cause.unwrap_or_default())
    }

    pub(super) async fn update(&self, report: impl Fn(Stage)) -> Result<()> {
        let is_new = |running: &Running| self.image.is_version(&running.version);
        let mut transfers_left = TRANSFERS;
        let running = loop {
            // Other firmware that is on trial goes back by itself.
            let running = self.wait_for("become ready", |it, _| it.is_confirmed || is_new(it)).await?;
            if is_new(&running) {
                break running;
            }
            transfers_left -= 1;
            match self.transfer(&report).await {
                Ok(()) => break self.restart(&report).await?,
                Err(error) if transfers_left == 0 => return Err(error.context("the transfer has failed")),
                Err(_) => sleep(LOOK_AGAIN).await,
            }
        };
        let Running { version, is_confirmed } = &running;
        ensure!(
            is_new(&running) || *is_confirmed,
            "the new firmware gives its version as {version}, but the image was signed as {}; \
             it is not confirmed, and goes back when its trial ends",
            self.image.version()
        );
        ensure!(
            is_new(&running),
            "it is back with version {version}: the new firmware was refused, or failed its trial"
        );

        report(Stage::Confirming);
        self.call("fwStable", "confirm", Value::Null).await.context("the new firmware cannot be confirmed")?;
        let running = self.wait_for("answered after its confirmation", |_, _| true).await?;
        ensure!(is_new(&running) && running.is_confirmed, "it has gone back to version {}", running.version);
        Ok(())
    }

    /// One piece at a time, so that the device's other traffic has its turns.
    async fn transfer(&self, report: &impl Fn(Stage)) -> Result<()> {
        let (bytes, size) = (self.image.bytes(), self.stat().await?.write_size());
        for (offset, piece) in (0..).step_by(size).zip(bytes.chunks(size)) {
            report(Stage::Sending(offset));
            self.repeating("write", file::piece(offset, piece)).await?;
        }
        for (span, is_right) in file::crc_checks(bytes) {
            ensure!(is_right(&self.repeating("crc", span).await?), "the CRC of what has arrived is wrong");
        }
        Ok(())
    }

    async fn repeating(&self, method: &str, param: Value) -> Result<Value, Failure> {
        for _ in 0..2 {
            match self.call("fwUpdate", method, param.clone()).await {
                Err(failure) if file::may_pass(&failure) => sleep(LOOK_AGAIN).await,
                outcome => return outcome,
            }
        }
        self.call("fwUpdate", method, param).await
    }

    async fn restart(&self, report: &impl Fn(Stage)) -> Result<Running> {
        report(Stage::Restarting);
        // A device can restart before its answer is out.
        if let Ok(Err(failure)) = timeout(LOOK_TIME, self.call(".device", "reset", Value::Null)).await
            && !file::may_pass(&failure)
        {
            bail!("it cannot be restarted: .device:reset: {failure}");
        }
        let asked_at = Instant::now();
        let is_back = |running: &Running, was_away: bool| {
            was_away || self.image.is_version(&running.version) || asked_at.elapsed() > RESTART_TIME
        };
        self.wait_for("come back", is_back).await
    }
}
