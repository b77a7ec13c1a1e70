//! A consistent copy of the state, taken beside a running broker.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Change, Mark, Store};

/// An older file at `target` is replaced only by a whole new one.
pub(crate) fn back_up(folder: &Path, target: &Path) -> Result<()> {
    ensure!(folder.is_dir(), "there is no state in {}; name its folder with --state-dir", folder.display());
    let (store, _) = Store::open(folder)?;
    let is_the_state =
        target.canonicalize().is_ok_and(|target| store.path.canonicalize().is_ok_and(|state| state == target));
    ensure!(!is_the_state, "that is the state file itself; name another");
    let partial = Store::at(target.with_added_extension("partial"));
    let outcome = copy(&store, &partial).and_then(|()| {
        File::open(&partial.path)?.sync_all()?;
        Ok(fs::rename(&partial.path, target)?)
    });
    fs::remove_file(&partial.path).ok();
    outcome.with_context(|| format!("cannot write {}", target.display()))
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
