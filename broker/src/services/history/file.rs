//! `history.sqlite`.

use std::fs::{self, OpenOptions};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, Transaction};
use shvhub_protocol::Access;
use tracing::error;

use super::block::Block;
use super::log::{Stored, Write};
use super::series::{Latest, Name};
use super::timeline::{Mark, Timeline};
use crate::files;

pub(super) const FILE_NAME: &str = "history.sqlite";
/// "SHVl" in the file's header.
const APPLICATION_ID: i64 = 0x5348_566c;
const PAGE_SIZE: usize = 4096;
/// A restored backup goes on so far ahead, as it must not give an ID again that a parent has copied.
const IDS_AFTER_BACKUP: i64 = 1 << 40;

/// Step N takes the schema from version N to N + 1. A released step never changes.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE log (
        number INTEGER PRIMARY KEY, site TEXT NOT NULL, name TEXT NOT NULL,
        next_id INTEGER NOT NULL, last_time INTEGER NOT NULL, round_id INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE series (
        log INTEGER, number INTEGER, path TEXT NOT NULL, source TEXT NOT NULL, signal TEXT NOT NULL,
        access INTEGER NOT NULL, first_id INTEGER NOT NULL, last_id INTEGER NOT NULL, last_value BLOB NOT NULL,
        PRIMARY KEY (log, number)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE mark (
        log INTEGER, id INTEGER, jump INTEGER, time INTEGER NOT NULL, time_before INTEGER NOT NULL, PRIMARY KEY (log, id)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE block (
        number INTEGER PRIMARY KEY, log INTEGER NOT NULL, first_id INTEGER NOT NULL, last_id INTEGER NOT NULL,
        first_time INTEGER NOT NULL, last_time INTEGER NOT NULL, data BLOB NOT NULL
    ) STRICT;
    CREATE UNIQUE INDEX block_by_id ON block (log, last_id);
    CREATE TABLE boot (id INTEGER PRIMARY KEY CHECK (id = 1), name TEXT NOT NULL, time INTEGER NOT NULL) STRICT;
"];

/// One run of the system, and when it began by the wall clock.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Boot {
    pub(super) name: String,
    pub(super) time: i64,
}

/// What one transaction does.
pub(in crate::services) struct Batch {
    pub(super) writes: Vec<Write>,
    pub(super) boot: Boot,
    pub(super) max_size: usize,
    /// Each log with its timeline, and the time before which its records go.
    pub(super) logs: Vec<(i64, Arc<Timeline>, Option<i64>)>,
}

/// The part of `maxSize` that is kept for the journal. A batch takes up to a third of it.
pub(super) fn journal_size(max_size: usize) -> usize {
    (max_size / 3).min(3 << 20)
}

pub(super) fn is_damage(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

pub(in crate::services) struct File(Connection);

fn read_block(row: &Row<'_>) -> rusqlite::Result<Block> {
    let (_, log, first_id, last_id, first_time, last_time, data): (i64, _, _, _, _, _, _) = row.try_into()?;
    Ok(Block { log, first_id, last_id, first_time, last_time, data })
}

fn number(connection: &Connection, query: &str) -> rusqlite::Result<i64> {
    connection.prepare_cached(query)?.query_row([], |row| row.get(0))
}

impl File {
    /// For reading, beside the one that writes.
    pub(super) fn connect(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.pragma_update(None, "cache_size", 128)?;
        Ok(Self(connection))
    }

    /// Makes the file if there is none.
    pub(super) fn open(path: &Path) -> Result<Self> {
        // SQLite would create it readable by all. Closing a descriptor of an open file would drop its locks.
        if !path.try_exists()? {
            OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        }
        Self::connect(path)?.migrated()
    }

    #[cfg(test)]
    pub(in crate::services) fn in_memory() -> Result<Self> {
        Self(Connection::open_in_memory()?).migrated()
    }

    fn migrated(self) -> Result<Self> {
        let Self(mut connection) = self;
        let (version, known) = (number(&connection, "PRAGMA user_version")?, MIGRATIONS.len() as i64);
        let is_ours = number(&connection, "PRAGMA application_id")? == APPLICATION_ID;
        ensure!(
            is_ours || number(&connection, "SELECT count(*) FROM sqlite_schema")? == 0,
            "it is another program's database"
        );
        ensure!(version <= known, "it is from a newer shvhub (version {version}; this one reads up to {known})");

        connection
            .execute_batch("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        let transaction = connection.transaction()?;
        for (from, step) in MIGRATIONS.iter().enumerate().skip(version as usize) {
            transaction.execute_batch(step)?;
            transaction.pragma_update(None, "user_version", from as u32 + 1)?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        }
        transaction.commit()?;
        Ok(Self(connection))
    }

    /// Keeps a damaged file for whoever wants to look into it.
    pub(super) fn set_aside(path: &Path) -> Result<()> {
        let aside = path.with_added_extension("damaged");
        error!("{} is damaged; it is kept as {}, and a new history begins", path.display(), aside.display());
        for ending in ["-wal", "-shm"] {
            fs::rename(files::with_ending(path, ending), files::with_ending(&aside, ending)).ok();
        }
        Ok(fs::rename(path, aside)?)
    }

    pub(super) fn read_logs(&self) -> Result<(Vec<Stored>, Boot)> {
        let mut logs = Vec::new();
        for row in self.0.prepare("SELECT * FROM log ORDER BY number")?.query_map([], |row| row.try_into())? {
            let (number, site, name, _, last_time, round_id): (_, _, _, i64, _, _) = row?;
            let ids = ids_of(&self.0, number)?;
            let mut log = Stored { number, site, name, ids, last_time, round_id, ..Stored::default() };
            self.fill(&mut log)?;
            logs.push(log);
        }
        let boot = self.0.query_row("SELECT name, time FROM boot", [], |row| row.try_into()).optional()?;
        Ok((logs, boot.map(|(name, time)| Boot { name, time }).unwrap_or_default()))
    }

    fn fill(&self, log: &mut Stored) -> Result<()> {
        let mut marks = self.0.prepare("SELECT id, jump, time, time_before FROM mark WHERE log = ? ORDER BY id")?;
        for row in marks.query_map([log.number], |row| row.try_into())? {
            let (id, jump, time, time_before) = row?;
            log.marks.push(Mark { id, jump, time, time_before });
        }
        let mut series = self.0.prepare("SELECT * FROM series WHERE log = ? AND number BETWEEN 0 AND 1000000")?;
        for row in series.query_map([log.number], |row| row.try_into())? {
            let (_, number, path, source, signal, access, first_id, id, value): (i64, u32, _, _, _, _, _, _, _) = row?;
            let name = Name { path, source, signal, access: Access::from_level(access), first_id };
            log.catalogue.insert(number as usize, Arc::new(name), Latest { id, value });
        }
        let mut id = log.round_id;
        while let Some(block) = self.block_from(log.number, id)? {
            block.records().for_each(|record| log.catalogue.note(&record));
            id = block.last_id + 1;
        }
        Ok(())
    }

    /// The first block with this ID or a higher one.
    pub(super) fn block_from(&self, log: i64, id: i64) -> Result<Option<Block>> {
        let mut query =
            self.0.prepare_cached("SELECT * FROM block WHERE log = ? AND last_id >= ? ORDER BY last_id LIMIT 1")?;
        Ok(query.query_row([log, id], read_block).optional()?)
    }

    /// The last block whose IDs are all lower.
    pub(super) fn block_before(&self, log: i64, id: i64) -> Result<Option<Block>> {
        let mut query =
            self.0.prepare_cached("SELECT * FROM block WHERE log = ? AND last_id < ? ORDER BY last_id DESC LIMIT 1")?;
        Ok(query.query_row([log, id], read_block).optional()?)
    }

    /// Returns the IDs that each log then has.
    pub(super) fn commit(&mut self, batch: &Batch) -> Result<Vec<Range<i64>>> {
        let journal = journal_size(batch.max_size);
        self.0.pragma_update(None, "wal_autocheckpoint", (journal / 3 / PAGE_SIZE) as i64)?;
        self.0.pragma_update(None, "journal_size_limit", journal as i64)?;
        let transaction = self.0.transaction()?;
        let most_pages = ((batch.max_size - journal) / PAGE_SIZE) as i64;
        make_room(&transaction, most_pages - (batch.writes.iter().map(Write::size).sum::<usize>() / PAGE_SIZE) as i64)?;
        for write in &batch.writes {
            apply(&transaction, write)?;
        }
        transaction
            .prepare_cached("INSERT INTO boot VALUES (1, ?1, ?2) ON CONFLICT DO UPDATE SET name = ?1, time = ?2 WHERE (name, time) != (?1, ?2)")?
            .execute((&batch.boot.name, batch.boot.time))?;

        let mut spans = Vec::new();
        for (log, timeline, oldest) in &batch.logs {
            oldest.map(|oldest| remove_older(&transaction, *log, timeline, oldest)).transpose()?;
            let ids = ids_of(&transaction, *log)?;
            transaction
                .prepare_cached(
                    "DELETE FROM mark WHERE log = ?1 AND id < (SELECT max(id) FROM mark WHERE log = ?1 AND id <= ?2)",
                )?
                .execute([*log, ids.start])?;
            spans.push(ids);
        }
        // Free pages are used again, and given back only when `maxSize` has been lowered.
        if number(&transaction, "PRAGMA page_count")? > most_pages + most_pages / 16 {
            transaction.prepare("PRAGMA incremental_vacuum")?.query_map([], |_| Ok(()))?.try_for_each(|row| row)?;
        }
        transaction.commit()?;
        Ok(spans)
    }
}

fn ids_of(connection: &Connection, log: i64) -> rusqlite::Result<Range<i64>> {
    let query = "SELECT (SELECT first_id FROM block WHERE log = ?1 ORDER BY last_id LIMIT 1), next_id FROM log WHERE number = ?1";
    let found = connection.prepare_cached(query)?.query_row([log], |row| row.try_into()).optional()?;
    Ok(found.map_or(0..0, |(first, next): (Option<i64>, i64)| first.unwrap_or(next)..next))
}

fn make_room(transaction: &Transaction<'_>, most_pages: i64) -> rusqlite::Result<()> {
    let mut remove = transaction.prepare_cached("DELETE FROM block WHERE number = (SELECT min(number) FROM block)")?;
    let pages = |kind| number(transaction, kind);
    while pages("PRAGMA page_count")? - pages("PRAGMA freelist_count")? > most_pages && remove.execute([])? > 0 {}
    Ok(())
}

fn remove_older(transaction: &Transaction<'_>, log: i64, timeline: &Timeline, oldest: i64) -> rusqlite::Result<()> {
    let mut first =
        transaction.prepare_cached("SELECT last_id, last_time FROM block WHERE log = ? ORDER BY last_id LIMIT 1")?;
    while let Some((id, time)) = first.query_row([log], |row| <(i64, i64)>::try_from(row)).optional()?
        && time.saturating_add(timeline.offset(id)) < oldest
    {
        transaction.prepare_cached("DELETE FROM block WHERE log = ? AND last_id = ?")?.execute([log, id])?;
    }
    Ok(())
}

/// A write may come again, if its commit has failed only at the last moment.
fn apply(transaction: &Transaction<'_>, write: &Write) -> rusqlite::Result<usize> {
    let statement = |sql| transaction.prepare_cached(sql);
    match write {
        Write::NewLog { log, site, name } => {
            statement("INSERT OR IGNORE INTO log VALUES (?, ?, ?, 0, 0, 0)")?.execute((log, site, name))
        }
        Write::Block(block) => {
            let Block { log, first_id, last_id, first_time, last_time, data } = &**block;
            statement("UPDATE log SET next_id = ? + 1, last_time = ? WHERE number = ?")?
                .execute((last_id, last_time, log))?;
            statement("INSERT OR IGNORE INTO block VALUES (NULL, ?, ?, ?, ?, ?, ?)")?
                .execute((log, first_id, last_id, first_time, last_time, data))
        }
        Write::Mark(log, Mark { id, jump, time, time_before }) => {
            statement("INSERT OR REPLACE INTO mark VALUES (?, ?, ?, ?, ?)")?.execute((log, id, jump, time, time_before))
        }
        Write::Series { log, number, state: Some((name, Latest { id, value })) } => {
            let Name { path, source, signal, access, first_id } = &**name;
            statement("INSERT OR REPLACE INTO series VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?.execute((
                log,
                *number as i64,
                path,
                source,
                signal,
                access.level(),
                first_id,
                id,
                value,
            ))
        }
        Write::Series { log, number, state: None } => {
            statement("DELETE FROM series WHERE log = ? AND number = ?")?.execute([*log, *number as i64])
        }
        Write::Round { log, id } => statement("UPDATE log SET round_id = ? WHERE number = ?")?.execute([id, log]),
    }
}

/// Copies what is on the disk, also beside a running broker. It replaces no file but an earlier copy.
pub(crate) fn back_up(folder: &Path, target: &Path) -> Result<()> {
    let source = folder.join(FILE_NAME);
    if let Some(obstacle) = files::obstacle_to_reading(&source) {
        bail!(obstacle);
    }
    ensure!(source.exists(), "there is no history in {}", folder.display());
    if let Ok(found) = target.metadata() {
        let mut header = [0; 72];
        std::io::Read::read_exact(&mut fs::File::open(target)?, &mut header).ok();
        // A copy has no journal beside it, which its byte 18 says.
        let is_copy = header[68..] == (APPLICATION_ID as u32).to_be_bytes() && header[18] == 1;
        ensure!(
            found.is_file() && (is_copy || found.len() == 0),
            "{} exists and is no copy of a history",
            target.display()
        );
    }
    let partial = std::path::absolute(target)?.with_added_extension(format!("{}.partial", std::process::id()));
    let copy = || {
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(&partial)?;
        File::connect(&source)?.0.execute("VACUUM INTO ?", [partial.to_str().context("the path is not UTF-8")?])?;
        File::connect(&partial)?
            .0
            .execute("UPDATE log SET next_id = next_id + ? WHERE site = ''", [IDS_AFTER_BACKUP])?;
        fs::File::open(&partial)?.sync_all()?;
        anyhow::Ok(fs::rename(&partial, target)?)
    };
    copy()
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .with_context(|| format!("cannot write {}", target.display()))
}
