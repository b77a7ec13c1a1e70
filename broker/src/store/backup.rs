//! A consistent copy of the state, taken beside a running broker.

use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{ADMIN_SOCKET, APPLICATION_ID, Change, Mark, Store};
use crate::files;

/// Only an earlier backup or an empty file may be replaced.
fn check_replaceable(target: &Path, state: &Path) -> Result<()> {
    let Ok(found) = target.metadata() else { return Ok(()) };
    let name = target.display();
    ensure!(found.is_file(), "{name} is no ordinary file; name the backup's own file");
    ensure!(state.canonicalize().ok().as_deref() != Some(target), "that is the state file itself; name another");
    let is_in_use = target.file_name() == state.file_name() && target.with_file_name(ADMIN_SOCKET).exists();
    ensure!(!is_in_use, "that is the state file of another broker; name another");

    let mut header = [0; 72];
    let mut file = File::open(target).map_err(|error| anyhow::anyhow!(files::cannot_read(target, &error)))?;
    let is_backup = file.read_exact(&mut header).is_ok() && header[68..] == APPLICATION_ID.to_be_bytes();
    ensure!(is_backup || found.len() == 0, "{name} exists and is no backup, so it is left as it is; name another file");
    Ok(())
}

/// An older backup at `target` is replaced only by a whole new one. Returns whether there was any state.
pub(crate) fn back_up(folder: &Path, target: &Path) -> Result<bool> {
    if let Some(error) = folder.metadata().err().filter(|error| error.kind() != ErrorKind::NotFound) {
        bail!(files::cannot_read(folder, &error));
    }
    ensure!(folder.is_dir(), "there is no state in {}; name its folder with --state-dir", folder.display());
    ensure!(target != Path::new("-"), "a backup cannot go to standard output; name a file");
    let (store, _) = Store::open(folder)?;
    let target = &target.canonicalize().unwrap_or(target.into());
    check_replaceable(target, &store.path)?;
    let partial = Store::at(target.with_added_extension(format!("{}.partial", std::process::id())));
    let outcome = copy(&store, &partial).and_then(|()| {
        File::open(&partial.path)?.sync_all()?;
        Ok(fs::rename(&partial.path, target)?)
    });
    fs::remove_file(&partial.path).ok();
    outcome.with_context(|| format!("cannot write {}", target.display()))?;
    Ok(store.path.exists())
}

fn copy(from: &Store, to: &Store) -> Result<()> {
    fs::remove_file(&to.path).ok();
    if !from.path.exists() {
        // The broker has had nothing to store yet.
        return to.apply(&[Change::Mark(Mark::Horizon, 0)]);
    }
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(&to.path)?;
    let path = std::path::absolute(&to.path)?;
    from.connect()?.execute("VACUUM INTO ?", [path.to_str().context("the path is not UTF-8")?])?;
    Ok(())
}
