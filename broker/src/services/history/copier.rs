//! Store and forward: copying the logs of the brokers that are mounted here, by their IDs.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shvhub_chainpack::{DateTime, Value};
use shvhub_protocol::ErrorCode;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::node::RECORDS;
use super::wire::{HIGHEST_ID, read_records};
use super::{History, clocks};
use crate::client::discovery::{is_usable_name, names};
use crate::client::{Call, Caller, Failure, result_of};
use crate::config::check_mount_point;
use crate::pattern;

/// How long a child is left alone when all has been copied, and when it has no history.
const PAUSE: Duration = Duration::from_secs(2);
const PAUSE_WITHOUT_HISTORY: Duration = Duration::from_secs(30);
/// A page should hold the link for about this long, so that live traffic never waits much.
const PAGE_TIME: Duration = Duration::from_millis(200);
const FIRST_PAGE: i64 = 32;
const LOGS_OF_A_CHILD: usize = 1024;

#[derive(Default)]
pub(super) struct Copier {
    /// By mount point, each with its problem.
    children: RefCell<BTreeMap<String, Option<String>>>,
    /// By the place of the log.
    synced_at: RefCell<HashMap<usize, i64>>,
    changed: Notify,
    hurried: Notify,
}

impl Copier {
    pub(super) fn on_mounted(&self, mount_point: &str) {
        self.children.borrow_mut().insert(mount_point.into(), None);
        self.changed.notify_one();
        self.hurried.notify_waiters();
    }

    pub(super) fn on_left(&self, mount_point: &str) {
        self.children.borrow_mut().remove(mount_point);
    }

    pub(super) fn on_link_ended(&self) {
        self.children.take();
    }

    pub(super) fn hurry(&self) -> Option<Value> {
        self.hurried.notify_waiters();
        None
    }

    pub(super) fn last_sync(&self, log: usize) -> Option<DateTime> {
        DateTime::from_unix_millis(*self.synced_at.borrow().get(&log)?)
    }

    pub(super) fn problem(&self) -> Option<String> {
        let children = self.children.borrow();
        children
            .iter()
            .find_map(|(child, problem)| Some(format!("the log of {child} is not copied: {}", problem.as_ref()?)))
    }
}

/// Never returns.
pub(super) async fn run(history: &History, link: &Caller) {
    let (mut running, mut tasks) = (std::collections::HashSet::new(), FuturesUnordered::new());
    loop {
        for child in history.copier.children.borrow().keys().filter(|&child| running.insert(child.clone())) {
            tasks.push(follow(history, link, child.clone()));
        }
        tokio::select! {
            () = history.copier.changed.notified() => {}
            Some(child) = tasks.next() => drop(running.remove(&child)),
        }
    }
}

/// Gives the mount point back when the child has left.
async fn follow(history: &History, link: &Caller, child: String) -> String {
    let copier = &history.copier;
    while copier.children.borrow().contains_key(&child) {
        let logs = logs_of(link, &child).await;
        let mut problem = None;
        for (site, name) in &logs {
            problem = copy(history, link, &child, site, name).await.err().map(|error| format!("{error:#}")).or(problem);
        }
        if let Some(noted) = copier.children.borrow_mut().get_mut(&child).filter(|noted| **noted != problem) {
            *noted = problem;
            history.changed.notify_one();
        }
        timeout(if logs.is_empty() { PAUSE_WITHOUT_HISTORY } else { PAUSE }, copier.hurried.notified()).await.ok();
    }
    child
}

/// Each with its site below the child. Another program has only its own logs copied.
async fn logs_of(link: &Caller, child: &str) -> Vec<(String, String)> {
    let describe =
        |log: &Value| Some((log.as_list()?.first()?.as_str()?.into(), log.as_list()?.get(1)?.as_str()?.into()));
    let logs: Vec<(String, String)> = match link.call(&format!("{child}/.history"), "logs", Value::Null).await {
        Ok(logs) => logs.as_list().unwrap_or_default().iter().filter_map(describe).collect(),
        Err(Failure::Refused { code: ErrorCode::METHOD_NOT_FOUND, .. }) => {
            let listing = link.call(&format!("{child}/.history/{RECORDS}"), "ls", Value::Null).await;
            names(&listing.unwrap_or_default()).into_iter().map(|name| (String::new(), name)).collect()
        }
        Err(_) => Vec::new(),
    };
    let is_valid = |(site, name): &(String, String)| {
        site.len() + name.len() < 512
            && is_usable_name(name)
            && (site.is_empty() || check_mount_point(site) == Ok(site))
    };
    logs.into_iter().filter(is_valid).take(LOGS_OF_A_CHILD).collect()
}

async fn copy(history: &History, link: &Caller, child: &str, site: &str, name: &str) -> Result<()> {
    // Where brokers are mounted in one another, the own log comes round again.
    if history.book.borrow().logs()[0].stored().name == name {
        return Ok(());
    }
    let node = format!("{}/{RECORDS}/{name}", pattern::join(&format!("{child}/.history"), site));
    let span =
        link.call(&node, "span", Value::Null).await.context("it needs the level srv for `.history/**:*` there")?;
    let bound = |index| span.as_list()?.get(index).and_then(Value::as_int).filter(|id| (0..HIGHEST_ID).contains(id));
    let (first, end) = bound(0).zip(bound(1)).context("its `span` is malformed")?;
    let log =
        history.book.borrow_mut().copy_of(&pattern::join(child, site), name).context("there are too many logs")?;

    let (mut offset, mut count) = (first.max(history.book.borrow().logs()[log].next_id()), FIRST_PAGE);
    while offset < end {
        while history.book.borrow().has_full_batch() {
            sleep(Duration::from_millis(20)).await;
        }
        let (began, asked) = (Instant::now(), count.min(end - offset));
        let response = link.call_for_response(Call::new(&node, "fetch", &Value::from_iter([offset, asked]))).await?;
        let records = read_records(result_of(&response)?, offset).context("its records are malformed")?;
        for &(topic, record) in &records {
            ensure!(history.book.borrow_mut().add_copied(log, topic, record), "the history has too many series");
        }
        history.changed.notify_one();

        offset = records.last().map_or(offset + asked, |(_, last)| last.id + 1);
        count = match records.len() as i64 {
            0 => count.saturating_mul(2),
            got if began.elapsed() < PAGE_TIME / 2 => count.min(2 * got).max(FIRST_PAGE) * 2,
            got if began.elapsed() > PAGE_TIME => (got / 2).max(FIRST_PAGE),
            got => got.max(FIRST_PAGE),
        };
        // This leaves at least half of the link to live traffic.
        sleep(began.elapsed()).await;
    }
    history.copier.synced_at.borrow_mut().insert(log, clocks().wall);
    Ok(())
}
