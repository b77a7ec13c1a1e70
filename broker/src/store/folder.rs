//! The state folder: where it is, and who may use it.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};

use crate::files;

pub(crate) const ADMIN_SOCKET: &str = "admin.sock";

/// `$XDG_STATE_HOME/shvhub`, by default `~/.local/state/shvhub`.
pub(crate) fn default_folder() -> Result<PathBuf> {
    let from_environment = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = from_environment.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(base.context("there is no home folder to keep state in; pass --state-dir")?.join("shvhub"))
}

/// Where commands look: the user's own folder, unless only the packaged service has one.
pub(crate) fn folder_in_use() -> Result<PathBuf> {
    let (own, service) = (default_folder(), Path::new("/var/lib/shvhub"));
    let is_running = own.as_ref().is_ok_and(|own| own.join(ADMIN_SOCKET).exists());
    if !is_running && service.is_dir() { Ok(service.into()) } else { own }
}

/// One broker's hold on a state folder. The system releases it however the process ends.
pub(crate) struct FolderLock {
    _folder: File,
}

impl FolderLock {
    pub(crate) fn acquire(path: &Path) -> Result<Self> {
        let shown = path.display();
        let folder = DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| File::open(path));
        // Another folder would have none of the users and revocations of this one.
        let advice = if path.is_dir() { "" } else { "; choose another with --state-dir" };
        let folder = folder
            .map_err(|error| anyhow!("cannot use the state folder {shown}: {}{advice}", files::cause(path, &error)))?;
        // Locking the folder itself needs no write, so it works on a read-only disk.
        match folder.try_lock() {
            Ok(()) => Ok(Self { _folder: folder }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another broker is already using the state folder {shown}; stop it or choose another with --state-dir"
                )
            }
            Err(TryLockError::Error(error)) => {
                Err(error).with_context(|| format!("cannot lock the state folder {shown}"))
            }
        }
    }
}
