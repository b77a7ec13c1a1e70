//! The entries of the configuration that name serial ports, and the ports that they find.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

use crate::pattern::glob;
use crate::router::Listener;
use crate::url::{Address, BusSettings, SerialSettings};

/// Is the same under every symlink, and tells one device node from the next that gets its name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Device(u64, u64, u64);

impl Device {
    pub(super) fn at(path: &Path) -> Option<Self> {
        Self::find(path).ok()
    }

    pub(super) fn find(path: &Path) -> Result<Self, Errno> {
        let found = path.metadata().map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::INVAL))?;
        Ok(Self(found.dev(), found.ino(), found.rdev()))
    }
}

pub(in crate::server) struct PortEntry {
    /// Its last part may be a pattern.
    path: PathBuf,
    pub(super) line: SerialSettings,
    pub(super) bus: Option<BusSettings>,
    template: Listener,
}

impl PortEntry {
    /// `None` if the address is no serial port.
    pub(in crate::server) fn new(address: &Address, template: &Listener) -> Option<Self> {
        let (path, line, bus) = match address {
            Address::Serial(path, line) => (path, line, None),
            Address::Rs485(path, line, bus) => (path, line, Some(*bus)),
            _ => return None,
        };
        Some(Self { path: path.clone(), line: *line, bus, template: template.clone() })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn pattern(&self) -> Option<&str> {
        self.path.file_name()?.to_str().filter(|name| name.contains(glob::WILDCARDS))
    }

    /// The path that it names, there or not; or those that its pattern matches now.
    pub(super) fn paths(&self) -> Vec<PathBuf> {
        let Some(pattern) = self.pattern() else { return vec![self.path.clone()] };
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let files = folder.read_dir().into_iter().flatten().flatten();
        let matching = files.filter(|file| glob::matches(pattern, &file.file_name().to_string_lossy()));
        let mut paths: Vec<_> = matching.map(|file| file.path()).filter(|path| path.exists()).collect();
        paths.sort_unstable();
        paths
    }

    /// Whether it would open the absolute `path` if a port were there.
    pub(super) fn covers(&self, path: &Path) -> bool {
        let Ok(own) = std::path::absolute(&self.path) else { return false };
        match self.pattern().zip(path.file_name()) {
            Some((pattern, name)) => own.parent() == path.parent() && glob::matches(pattern, &name.to_string_lossy()),
            None => own == path,
        }
    }

    pub(super) fn listener(&self, path: &Path) -> Arc<Listener> {
        let address = match self.bus {
            Some(bus) => Address::Rs485(path.into(), self.line, bus),
            None => Address::Serial(path.into(), self.line),
        };
        let listener =
            Listener { name: address.to_string(), window: self.line.fixed_window(), ..self.template.clone() };
        Arc::new(listener.at_speed(self.line.bytes_per_second()))
    }
}
