//! What the broker remembers across restarts: one SQLite file.
//!
//! Everything is read once, at start. After that the file is only written, away from the router's
//! thread, and a change is confirmed to its peer when its transaction has been synced.

mod backup;
#[cfg(feature = "fleet")]
mod fleet;
mod folder;
mod records;
mod tables;
#[cfg(test)]
mod tests;

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, Transaction};

pub(crate) use self::backup::back_up;
pub(crate) use self::folder::{ADMIN_SOCKET, FolderLock, default_folder, folder_in_use};
pub(crate) use self::records::{
    Change, DeviceRecord, EnrolmentRecord, Mark, SessionRecord, Sha256, TokenRecord, TokenState, UserRecord,
};
use self::tables::MIGRATIONS;
use crate::files;

const FILE_NAME: &str = "state.sqlite";
const EMPTIED: &str = "the file is empty, so revoked tokens would work again";
/// "SHVh" in the file's header.
const APPLICATION_ID: u32 = 0x5348_5668;

#[derive(Clone)]
pub(crate) struct Store {
    path: PathBuf,
    /// Once there is a file, a new one would hold only the later changes, and bring revoked tokens back.
    has_file: Arc<AtomicBool>,
    /// The router and the list of the fleet take turns.
    writing: Arc<Mutex<()>>,
}

#[derive(Debug)]
struct NewerFormat {
    version: i64,
}

impl std::fmt::Display for NewerFormat {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "it is from a newer shvhub (state version {}; this one reads up to {})",
            self.version,
            MIGRATIONS.len()
        )
    }
}

/// What one transaction does.
type Work<'a> = &'a dyn Fn(&Transaction<'_>) -> rusqlite::Result<()>;

impl Store {
    /// Reads the state without changing the file, which need not exist yet.
    pub(crate) fn open(folder: &Path) -> Result<(Self, Vec<Change>)> {
        let store = Self::at(folder.join(FILE_NAME));
        // Such a file may be perfectly good, so it must not be advised away.
        if let Some(obstacle) = files::obstacle_to_reading(&store.path) {
            bail!("{obstacle}; the state is left untouched");
        }
        if let Some(obstacle) = files::obstacle_to_writing(&store.path) {
            tracing::warn!("changes of the state will fail: {obstacle}");
        }
        let stored = store.read().map_err(|error| {
            let advice = match error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code) {
                _ if error.is::<NewerFormat>() => "run that shvhub, or restore a backup from before it",
                Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => "close the program that has it open",
                Some(
                    ErrorCode::CannotOpen | ErrorCode::ReadOnly | ErrorCode::SystemIoFailure | ErrorCode::DiskFull,
                ) => "check the disk, and who may use the files in that folder",
                _ => "restore a backup, or move it away to start afresh",
            };
            error.context(format!("cannot use {}, which is left untouched; {advice}", store.path.display()))
        })?;
        Ok((store, stored))
    }

    fn at(path: PathBuf) -> Self {
        Self { path, has_file: Arc::default(), writing: Arc::default() }
    }

    /// Applies all of the changes or none.
    pub(crate) fn apply(&self, changes: &[Change]) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        self.commit(&|transaction| changes.iter().try_for_each(|change| tables::write(transaction, change).map(drop)))
    }

    fn commit(&self, work: Work<'_>) -> Result<()> {
        self.try_to_commit(work)
            .map_err(|error| files::obstacle_to_writing(&self.path).map_or(error, anyhow::Error::msg))
    }

    fn try_to_commit(&self, work: Work<'_>) -> Result<()> {
        let _turn = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        if !self.has_file.load(Ordering::Relaxed) && !self.path.try_exists()? {
            return self.create(work);
        }
        // A connection for each batch holds no memory in between, and finds a disk that has come back.
        let connection = self.connect().context("the file is gone or cannot be opened")?;
        ensure!(schema_version(&connection)? > 0, EMPTIED);
        write(connection, work)
    }

    /// The file gets its name only when it is complete. So an empty one is never a new one.
    fn create(&self, work: Work<'_>) -> Result<()> {
        let draft = Self::at(self.path.with_added_extension("new"));
        for leftover in [draft.path.with_extension("new-journal"), draft.path.clone()] {
            fs::remove_file(leftover).ok();
        }
        // SQLite would create the file readable by all, and gives its journal the file's mode.
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft.path)?;
        let written = draft.connect().and_then(|connection| write(connection, work));
        written.inspect_err(|_| drop(fs::remove_file(&draft.path)))?;

        fs::rename(&draft.path, &self.path)?;
        self.has_file.store(true, Ordering::Relaxed);
        let folder = std::path::absolute(&self.path)?.with_file_name("");
        Ok(File::open(folder)?.sync_all()?)
    }

    fn connect(&self) -> Result<Connection> {
        // On a read-only disk SQLite falls back to reading by itself.
        Ok(Connection::open_with_flags(
            &self.path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?)
    }

    fn read(&self) -> Result<Vec<Change>> {
        if !self.path.try_exists()? {
            return Ok(Vec::new());
        }
        let connection = self.connect()?;
        ensure!(schema_version(&connection)? > 0, EMPTIED);
        self.has_file.store(true, Ordering::Relaxed);
        let verdict: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        ensure!(verdict == "ok", "the file is damaged: {verdict}");
        Ok(tables::read(&connection)?)
    }
}

fn write(mut connection: Connection, work: Work<'_>) -> Result<()> {
    // EXTRA also syncs the folder, without which a power cut could undo the commit.
    connection.pragma_update(None, "synchronous", "EXTRA")?;
    let transaction = connection.transaction()?;
    migrate(&transaction)?;
    work(&transaction)?;
    Ok(transaction.commit()?)
}

/// Zero for a file with nothing in it yet.
fn schema_version(connection: &Connection) -> Result<usize> {
    let number = |query| {
        connection.query_row(query, [], |row| row.get::<_, i64>(0)).context("the file is damaged or unreadable")
    };
    let (version, known) = (number("PRAGMA user_version")?, MIGRATIONS.len() as i64);
    if version > known {
        bail!(NewerFormat { version });
    }
    let is_ours = version > 0 && number("PRAGMA application_id")? == i64::from(APPLICATION_ID);
    ensure!(is_ours || number("SELECT count(*) FROM sqlite_schema")? == 0, "it is another program's database");
    Ok(if is_ours { version as usize } else { 0 })
}

fn migrate(transaction: &Transaction<'_>) -> Result<()> {
    for (from, step) in MIGRATIONS.iter().enumerate().skip(schema_version(transaction)?) {
        transaction.execute_batch(step)?;
        transaction.pragma_update(None, "user_version", from as u32 + 1)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    }
    Ok(())
}
