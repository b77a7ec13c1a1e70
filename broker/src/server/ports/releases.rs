//! The ports that the broker leaves to other programs.

use std::path::{Path, PathBuf};

use super::entry::{Device, PortEntry};

/// More than a gateway has ports.
const MOST_RELEASES: usize = 1024;

struct Release {
    /// Every absolute name that the port had when it was released. A board that is being flashed
    /// often comes back as a new device under one of them.
    paths: Vec<PathBuf>,
    /// It ends when this client leaves.
    client: Option<i64>,
}

impl Release {
    fn includes(&self, path: &Path, device: Option<Device>) -> bool {
        self.paths.iter().any(|own| own == path || (device.is_some() && Device::at(own) == device))
    }
}

#[derive(Default)]
pub(super) struct Releases(Vec<Release>);

impl Releases {
    pub(super) fn includes(&self, path: &Path, device: Option<Device>) -> bool {
        !self.0.is_empty() && self.0.iter().any(|release| release.includes(&absolute(path), device))
    }

    /// Returns whether the port was not released already. Others' releases of it go on.
    pub(super) fn begin(&mut self, path: &Path, client: Option<i64>, entries: &[PortEntry]) -> Result<bool, String> {
        let paths = names_of(&absolute(path), entries).ok_or_else(|| unknown(path))?;
        let was_released = self.includes(path, Device::at(path));
        self.remove(path, |holder| holder == client);
        if self.0.len() >= MOST_RELEASES {
            return Err("too many ports are released".into());
        }
        self.0.push(Release { paths, client });
        Ok(!was_released)
    }

    /// Ends the client's own release of the port, or all if it has none. Returns whether there was one.
    pub(super) fn end(&mut self, path: &Path, client: i64, entries: &[PortEntry]) -> Result<bool, String> {
        if self.remove(path, |holder| holder == Some(client)) || self.remove(path, |_| true) {
            return Ok(true);
        }
        names_of(&absolute(path), entries).map(|_| false).ok_or_else(|| unknown(path))
    }

    pub(super) fn end_those_of(&mut self, client: i64) {
        self.0.retain(|release| release.client != Some(client));
    }

    fn remove(&mut self, path: &Path, is_holder: impl Fn(Option<i64>) -> bool) -> bool {
        let (path, device) = (absolute(path), Device::at(path));
        self.0.extract_if(.., |release| is_holder(release.client) && release.includes(&path, device)).count() > 0
    }
}

/// `path`, and the paths under which the entries find the same port. `None` if it is none of theirs.
fn names_of(path: &Path, entries: &[PortEntry]) -> Option<Vec<PathBuf>> {
    let device = Device::at(path);
    let found = entries.iter().flat_map(PortEntry::paths);
    let mut names: Vec<_> =
        found.filter(|found| device.is_some() && Device::at(found) == device).map(|found| absolute(&found)).collect();
    if names.is_empty() && !entries.iter().any(|entry| entry.covers(path)) {
        return None;
    }
    names.push(path.into());
    Some(names)
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}

fn unknown(path: &Path) -> String {
    format!("the broker has no port {}; `shvhub lines` lists its ports", path.display())
}
