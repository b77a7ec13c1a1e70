//! The history beside plain inserts into one SQLite table, and what it writes to the disk.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use shvhub_chainpack::Value;
use shvhub_hil::{Broker, Peer, wait_until};
use tempfile::TempDir;

const PROPERTIES: usize = 1000;
/// The records of an hour, if each property changes every ten seconds.
const HOUR: usize = 360 * PROPERTIES;
const MILLION: usize = 1_000_000;
/// The device sends so many before it waits for the history to have taken those before.
const BURST: usize = 20 * PROPERTIES;
const COMMITS_A_DAY: f64 = 8640.0;

fn path_of(number: usize) -> String {
    format!("device{}/value{}", number % PROPERTIES / 10, number % 10)
}

/// Doubles, which take the most room of all numbers.
fn value_of(number: usize) -> f64 {
    (number as f64).sqrt() + 0.1
}

struct Recorder {
    device: Peer,
    broker: Broker,
    frames: Vec<Vec<u8>>,
}

impl Recorder {
    fn start(program: &Path) -> Result<Self> {
        let config = "listen = 'unix:broker.sock'\nuser.bench = { password = 'bench', role = 'all' }\n\
            role.all = { mountPoints = '*', access.su = '**:*' }\nhistory.commitInterval = '100ms'";
        let broker =
            Broker::start(TempDir::new()?, config, std::path::absolute(program)?, &["--state-dir", "state", "serve"])?;
        let device = broker.connect()?.logged_in("bench", "bench", r#""device":{"mountPoint":"plant"}"#)?;
        let frame = |number| {
            device.frame(&format!("<1:1,9:{:?},10:\"chng\">i{{1:{}}}", path_of(number), Value::from(value_of(number))))
        };
        Ok(Self { frames: (0..BURST).map(frame).collect::<Result<_>>()?, device, broker })
    }

    fn status(&mut self, key: &str) -> Result<i64> {
        self.device
            .call(".history:status", "null")?
            .parse::<Value>()?
            .field(key)
            .and_then(Value::as_int)
            .context("a status")
    }

    /// Returns when all are on the disk.
    fn record(&mut self, count: usize) -> Result<()> {
        let (burst, mut open) = (self.frames[..count.min(BURST)].concat(), None);
        for _ in 0..count.div_ceil(BURST) {
            self.device.endpoint.write_all(&burst)?;
            let earlier = open.replace(self.device.request(".history:status", "null")?);
            earlier.map(|request| self.device.response(request)).transpose()?;
        }
        wait_until("the commit", || self.status("unsaved").is_ok_and(|unsaved| unsaved == 0))?;
        ensure!(self.status("lost")? == 0, "records were lost");
        Ok(())
    }

    /// Records an hour's worth, and gives the parameter of `getLog` for that.
    fn record_an_hour(&mut self) -> Result<String> {
        let since = self.device.call(".app:date", "null")?;
        self.record(HOUR)?;
        Ok(format!("i{{1:{since},2:{}}}", self.device.call(".app:date", "null")?))
    }

    fn median_query_millis(&mut self, hour: &str) -> Result<f64> {
        let mut times = Vec::new();
        for _ in 0..15 {
            let began = Instant::now();
            let records: Value = self.device.call(".history/plant/device50/value5:getLog", hour)?.parse()?;
            times.push(began.elapsed());
            let count = records.as_list().map_or(0, <[_]>::len);
            ensure!((355..=365).contains(&count), "the hour has {count} records");
        }
        times.sort();
        Ok(times[7].as_secs_f64() * 1e3)
    }

    fn of_process(&self, file: &str, key: &str) -> Result<f64> {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.broker.process.pid().as_raw_pid()))?;
        Ok(text
            .lines()
            .find_map(|line| line.strip_prefix(key)?.split_whitespace().next())
            .context("no such field")?
            .parse()?)
    }
}

/// The time and the bytes for a million records, as durable as ours.
fn plain_sqlite() -> Result<(Duration, u64)> {
    let folder = TempDir::new()?;
    let mut connection = rusqlite::Connection::open(folder.path().join("plain"))?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
         CREATE TABLE record (time INTEGER, path TEXT, value REAL); CREATE INDEX by_path ON record (path, time)",
    )?;
    let (paths, began) =
        (Vec::from_iter((0..PROPERTIES).map(|number| format!("plant/{}", path_of(number)))), Instant::now());
    for first in (0..MILLION).step_by(BURST) {
        let transaction = connection.transaction()?;
        let mut insert = transaction.prepare("INSERT INTO record VALUES (?, ?, ?)")?;
        for number in first..first + BURST {
            insert.execute((1_800_000_000_000 + number as i64, &paths[number % PROPERTIES], value_of(number)))?;
        }
        drop(insert);
        transaction.commit()?;
    }
    let time = began.elapsed();
    drop(connection);
    Ok((time, folder.path().join("plain").metadata()?.len()))
}

pub(crate) fn run(program: &Path) -> Result<()> {
    let (mut recorder, began) = (Recorder::start(program)?, Instant::now());
    recorder.record(MILLION)?;
    let time = began.elapsed();
    recorder.broker.stop(Signal::TERM)?;
    let size = recorder.broker.path("state/history.sqlite").metadata()?.len();
    println!("| | shvhub | plain SQLite |\n|---|---|---|");
    let (plain_time, plain_size) = plain_sqlite()?;
    println!(
        "| Thousands of records a second | {:.0} | {:.0} |",
        1e3 / time.as_secs_f64(),
        1e3 / plain_time.as_secs_f64()
    );
    println!("| Bytes on disk for each | {:.1} | {:.1} |", size as f64 / 1e6, plain_size as f64 / 1e6);

    let mut recorder = Recorder::start(program)?;
    for (millions, before, after) in [(1, 320_000, 320_000), (10, 4 * MILLION, 5 * MILLION - HOUR)] {
        recorder.record(before)?;
        let hour = recorder.record_an_hour()?;
        recorder.record(after)?;
        println!("| An hour of one path from {millions} million: ms | {:.1} | |", recorder.median_query_millis(&hour)?);
        println!(
            "| Resident memory at {millions} million: MiB | {:.1} | |",
            recorder.of_process("status", "VmRSS:")? / 1024.0
        );
    }

    let (before, commits) = (recorder.of_process("io", "write_bytes:")?, 150);
    (0..commits).try_for_each(|_| recorder.record(PROPERTIES))?;
    let of_a_commit = (recorder.of_process("io", "write_bytes:")? - before) / f64::from(commits);
    println!("| Written in a day for 100 devices: MB | {:.0} | |", of_a_commit * COMMITS_A_DAY / 1e6);
    Ok(())
}
