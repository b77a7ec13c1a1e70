//! The history's file in the state folder.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};

use super::file::{self, Batch, FILE_NAME, File};
use super::{Command, Committed, Contents, DiskError, History, Report};
use crate::client::Failure;
use crate::files;
use crate::services::host::backends::Blocking;

struct Disk {
    path: PathBuf,
    /// The connection that writes. Each query has its own.
    file: Mutex<Option<File>>,
}

impl Contents {
    pub(in crate::services) fn read(file: &File, new_name: String, boot_name: String) -> Result<Self> {
        Ok(Self { stored: file.read_logs()?, new_name, boot_name, bytes: None })
    }
}

impl Committed {
    pub(in crate::services) fn write(file: &mut File, batch: Batch) -> Result<Self> {
        Ok(Self { spans: file.commit(&batch)?, batch, bytes: None })
    }
}

impl Disk {
    fn size(&self) -> Option<u64> {
        self.path.metadata().ok().map(|file| file.len())
    }

    /// SQLite says only that it cannot open a file, so the cause is looked for here.
    fn explain(&self, error: &anyhow::Error) -> String {
        let of_journal = || {
            ["-wal", "-shm"]
                .into_iter()
                .find_map(|ending| files::obstacle_to_writing(&files::with_ending(&self.path, ending)))
        };
        files::obstacle_to_writing(&self.path)
            .or_else(of_journal)
            .unwrap_or_else(|| format!("{}: {error:#}", self.path.display()))
    }

    fn open(&self, is_damaged: bool) -> Result<Contents> {
        let mut place = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        *place = None;
        let read = || {
            let file = File::open(&self.path)?;
            // A parent tells a new file from the old one by this name.
            let new_name = hex::encode(rand::random::<[u8; 4]>());
            let boot_name = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
            anyhow::Ok((Contents::read(&file, new_name, boot_name.trim().into())?, file))
        };
        let start_afresh = || File::set_aside(&self.path).and_then(|()| read());
        let (contents, file) = match (!is_damaged).then(read) {
            Some(Err(error)) if file::is_damage(&error) => start_afresh()?,
            Some(outcome) => outcome?,
            None => start_afresh()?,
        };
        *place = Some(file);
        Ok(Contents { bytes: self.size(), ..contents })
    }

    fn commit(&self, batch: Batch) -> Result<Committed> {
        let mut place = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let committed = Committed::write(place.as_mut().context("it is not open")?, batch)?;
        Ok(Committed { bytes: self.size(), ..committed })
    }

    fn run(&self, command: Command) -> Report {
        match command {
            Command::Open { is_damaged } => Report::Opened(self.open(is_damaged).map_err(|error| self.explain(&error))),
            Command::Commit(batch) => {
                let explain = |error| DiskError { is_damage: file::is_damage(&error), cause: self.explain(&error) };
                Report::Committed(self.commit(batch).map_err(explain))
            }
            Command::Read(request, question) => {
                let outcome = match File::connect(&self.path) {
                    Ok(file) => question.answer(&request, &file),
                    Err(_) => Err(Failure::failed("the history's file cannot be opened")),
                };
                Report::Read(request, outcome)
            }
        }
    }
}

pub(in crate::services) fn backend(state_folder: &Path) -> Blocking<History> {
    let disk = Disk { path: state_folder.join(FILE_NAME), file: Mutex::default() };
    Blocking::new(move |command| disk.run(command))
}
