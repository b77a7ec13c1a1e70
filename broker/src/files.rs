//! Why a file cannot be opened, in words that say what to do about it.

use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::process::geteuid;

use crate::system_users;

/// SQLite names a database's journals so.
pub(crate) fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

fn name_of_user(id: u32) -> String {
    system_users::user_name(id).unwrap_or_else(|| format!("the user {id}"))
}

/// Names the file or the folder whose owner or mode is in the way.
fn whose_it_is(path: &Path) -> Option<String> {
    let absolute = std::path::absolute(path).ok()?;
    let (nearest, found) = absolute.ancestors().find_map(|path| Some((path, path.metadata().ok()?)))?;
    let what = if nearest == absolute { "it".into() } else { nearest.display().to_string() };
    let (owner, own) = (name_of_user(found.uid()), name_of_user(geteuid().as_raw()));
    Some(format!(
        "{what} belongs to {owner} and has the mode {:03o}, and this program runs as {own}",
        found.mode() & 0o777
    ))
}

/// The system's own words, with what is behind them.
pub(crate) fn cause(path: &Path, error: &io::Error) -> String {
    let more = match error.kind() {
        ErrorKind::PermissionDenied => whose_it_is(path),
        ErrorKind::NotFound if path.is_symlink() => Some("it is a link to something that does not exist".into()),
        _ => None,
    };
    more.map_or_else(|| error.to_string(), |more| format!("{error}; {more}"))
}

pub(crate) fn cannot_read(path: &Path, error: &io::Error) -> String {
    format!("cannot read {}: {}", path.display(), cause(path, error))
}

pub(crate) fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {}", path.display(), cause(path, error))
}

/// It opens nothing, as closing a file would drop the locks that SQLite holds on it.
fn check_access(path: &Path, access: Access) -> io::Result<()> {
    Ok(rustix::fs::access(path, access)?)
}

/// What keeps this program from reading a file that exists, if anything does. SQLite does not say.
pub(crate) fn obstacle_to_reading(path: &Path) -> Option<String> {
    let error = match check_access(path, Access::READ_OK) {
        Ok(()) if path.is_dir() => ErrorKind::IsADirectory.into(),
        Ok(()) => return None,
        Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => return None,
        Err(error) => error,
    };
    Some(cannot_read(path, &error))
}

/// The same for changing a file, or making it. SQLite also needs to make a journal beside it.
pub(crate) fn obstacle_to_writing(path: &Path) -> Option<String> {
    let folder = std::path::absolute(path).ok()?.parent()?.to_owned();
    let of_file = || check_access(path, Access::WRITE_OK).err().filter(|error| error.kind() != ErrorKind::NotFound);
    let of_folder = || check_access(&folder, Access::WRITE_OK).err();
    obstacle_to_reading(path).or_else(|| of_file().map(|error| cannot_write(path, &error))).or_else(|| {
        of_folder().map(|error| format!("cannot write in {}: {}", folder.display(), cause(&folder, &error)))
    })
}

#[test]
fn what_is_in_the_way_is_named() {
    let folder = tempfile::TempDir::new().unwrap();
    let (file, link) = (folder.path().join("file"), folder.path().join("link"));
    assert_eq!(obstacle_to_writing(&file), None);
    std::os::unix::fs::symlink(&file, &link).unwrap();
    assert!(obstacle_to_writing(&link).unwrap().ends_with("a link to something that does not exist"));
    assert!(obstacle_to_writing(folder.path()).unwrap().ends_with("is a directory"));
    assert!(obstacle_to_writing(&file.join("below")).unwrap().starts_with("cannot write in"));

    let denied = cannot_read(&file, &ErrorKind::PermissionDenied.into());
    assert!(
        denied.contains(&format!("{} belongs to ", folder.path().display())) && denied.contains("runs as"),
        "{denied}"
    );
}
