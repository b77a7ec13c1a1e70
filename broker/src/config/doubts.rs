//! What is valid in a configuration, and surely not meant. Each function gives the warning, if there is one.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use shvhub_protocol::Access;

use super::{Autosetup, Config, Connect, User};
use crate::pattern::{Ri, glob, segments};
use crate::url::{Address, ListenUrl};

const USUAL_BAUD_RATES: [u32; 25] = [
    50, 75, 110, 150, 300, 600, 1200, 2400, 4800, 9600, 14_400, 19_200, 28_800, 31_250, 38_400, 56_000, 57_600, 74_880,
    76_800, 115_200, 128_000, 230_400, 256_000, 460_800, 921_600,
];

/// For a URL that has become a Unix socket because it has no scheme.
fn of_missing_scheme(text: &str, path: &Path) -> Option<String> {
    let place = text.trim().split('?').next().unwrap_or_default();
    let is_port = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    let meant = match place {
        _ if is_port => format!("serial:{}", path.display()),
        _ if place.contains(':') || place.contains("sock") => return None,
        _ if place.parse::<u16>().is_ok() => format!("tcp://127.0.0.1:{place}"),
        _ if place.to_ascii_lowercase().starts_with("tty") => format!("serial:/dev/{place}"),
        _ if place.contains('/') => return None,
        _ => format!("tcp://{place}"),
    };
    Some(format!("this names the Unix socket {}; you probably mean \"{meant}\"", path.display()))
}

/// `text` is the URL as it was typed.
pub(crate) fn of_address(text: &str, address: &Address) -> Option<String> {
    let (path, line) = match address {
        Address::Net(_) => return None,
        Address::Unix(path, _) => return of_missing_scheme(text, path).or_else(|| of_path(path)),
        Address::Serial(path, line) | Address::Rs485(path, line, _) => (path, line),
    };
    if !USUAL_BAUD_RATES.contains(&line.baudrate) && !line.baudrate.is_multiple_of(50_000) && line.baudrate < 921_600 {
        return Some(format!("{} is an unusual baud rate; the usual ones include 9600 and 115200", line.baudrate));
    }
    if path.metadata().is_ok_and(|found| !found.file_type().is_char_device()) {
        return Some(format!("{} is no serial port; `shvhub ports` lists those", path.display()));
    }
    let name = path.file_name()?.to_str()?;
    let lacks_folder = (name.starts_with("tty") || name.starts_with("COM")) && !text.contains('/') && !path.exists();
    lacks_folder
        .then(|| "a serial port is named by its whole path, such as /dev/ttyUSB0".into())
        .or_else(|| of_path(path))
}

pub(super) fn of_path(path: &Path) -> Option<String> {
    let is_for_a_shell = path.iter().any(|name| name == "~" || name.as_encoded_bytes().starts_with(b"$"));
    is_for_a_shell.then(|| "`~` and variables are not expanded in paths; write the path out".into())
}

pub(super) fn of_anonymous_role(url: &ListenUrl, config: &Config) -> Option<String> {
    let roles = url.anonymous_roles.iter().flatten().filter_map(|name| config.roles.get(name));
    let can_administer = roles.flat_map(|role| &role.access).any(|(level, _)| *level >= Access::SUPER_SERVICE);
    (can_administer && url.address.is_exposed())
        .then(|| format!("anybody who can reach {} gets an administrator's rights, with no password", url.address))
}

/// For an access rule or a subscription.
pub(super) fn of_pattern(ri: Ri<'_>) -> Option<&'static str> {
    let mut names = segments(ri.path).chain([ri.method]).chain(ri.signal);
    names.find_map(|name| match name {
        "" => Some("it has `//`, which no path has"),
        "#" | "+" => Some("the wildcards are `*` for one name and `**` for any number, not those of MQTT"),
        _ if name.trim() != name => Some("a name in it starts or ends with a space"),
        _ if name.contains(['\\', '^', '$', '|', '{']) && !name.contains('[') => {
            Some("a pattern is no regular expression; its wildcards are `*`, `?`, `[…]` and `**`, between slashes")
        }
        _ if name.contains(',') => Some("several patterns go into a list, not into one string with commas"),
        _ if name.contains("**") && name != "**" => {
            Some("`**` spans several names only when it stands alone between slashes")
        }
        _ => None,
    })
}

pub(super) fn of_mount_template(text: &str) -> Option<String> {
    let mut pieces = text.split("%%").flat_map(|piece| piece.split('%').skip(1));
    if let Some(unknown) = pieces.find(|piece| !piece.starts_with(['d', 'u', 'r', 'i', 'I'])) {
        let letter = unknown.chars().next().map(String::from).unwrap_or_default();
        return Some(format!("`%{letter}` stands for nothing, and stays as it is; the device ID is `%d`"));
    }
    text.contains(['{', '$'])
        .then(|| "only `%d`, `%u`, `%r`, `%i` and `%I` are filled in; the device ID is `%d`".into())
}

/// `template` is the rule's `mountPoint` as it was typed.
pub(super) fn of_autosetup(rule: &Autosetup, template: Option<&str>, earlier: &[Autosetup]) -> Option<String> {
    let covers_roles = |other: &Autosetup| {
        other.roles.is_empty() || (!rule.roles.is_empty() && rule.roles.iter().all(|role| other.roles.contains(role)))
    };
    let takes_any_id =
        |it: &Autosetup| it.device_ids.is_empty() || it.device_ids.iter().any(|id| id == "*" || id == "?*");
    let covers_ids = |other: &Autosetup| {
        let is_covered = |id: &String| {
            let is_literal = !id.contains(glob::WILDCARDS);
            other.device_ids.iter().any(|pattern| pattern == id || (is_literal && glob::matches(pattern, id)))
        };
        takes_any_id(other) || (!rule.device_ids.is_empty() && rule.device_ids.iter().all(is_covered))
    };
    if earlier.iter().any(|other| covers_roles(other) && covers_ids(other)) {
        return Some("this rule never applies, as an earlier one matches all that it does; put it first".into());
    }

    let has_many_devices = rule.device_ids.len() != 1 || rule.device_ids[0].contains(glob::WILDCARDS);
    (has_many_devices && template.is_some_and(|template| !template.contains('%')))
        .then(|| "only one device fits there; add `/%d` to give each its own place".into())
}

pub(super) fn of_connect(connect: &Connect, config: &Config) -> Option<&'static str> {
    let is_mounted_there = connect.url.device_id.is_some() || connect.url.mount_point.is_some();
    let has_rights = connect.roles.iter().any(|name| config.roles.get(name).is_some_and(|it| !it.access.is_empty()));
    if connect.mount_point.as_ref().is_some_and(|path| path.contains('%')) {
        return Some("`%` stands for nothing in the `mountPoint` of a connection");
    }
    if is_mounted_there && !has_rights {
        return Some("the other broker can call nothing here; give this entry a `role` that has access rules");
    }
    let does_nothing = !is_mounted_there && connect.mount_point.is_none() && connect.subscriptions.is_empty();
    does_nothing.then_some("neither broker is mounted in the other; add `devmount` to the URL, or the key `mountPoint`")
}

/// For a user without the key `role`.
pub(super) fn of_user_without_role(user: &User, config: &Config) -> Option<&'static str> {
    let has_use = config.roles.contains_key(Config::DEFAULT_ROLE) || config.can_mount_by_id(&user.roles);
    (!has_use).then_some("this user has no role, so it can neither call anything nor be mounted")
}
