//! `ports`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serialport::{SerialPortInfo, SerialPortType, UsbPortInfo};
use shvhub_chainpack::Value;

use super::output::{self, Output};

/// What would mean something else in a URL or a TOML string.
const SPECIAL: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'?').add(b'"').add(b'\\');

/// What whole series of adapters have, such as the CP2102 as it leaves the factory.
const COMMON_SERIAL_NUMBERS: [&str; 3] = ["", "0", "0001"];

pub(super) fn run(output: Output) -> Result<()> {
    let mut ports = serialport::available_ports().context("cannot list the serial ports")?;
    ports.sort_unstable_by(|a, b| a.port_name.cmp(&b.port_name));
    if ports.is_empty() && !output.json {
        output::note("There are no serial ports; plug a board in and try again.");
        return Ok(());
    }
    let columns = [
        ("PORT", "port"),
        ("USB ID", "usbId"),
        ("PRODUCT", "product"),
        ("SERIAL", "serialNumber"),
        ("FOR THE CONFIGURATION", "line"),
    ];
    output.table(ports.iter().map(|port| describe(port, &ports, Path::new("/dev/serial"))).collect(), &columns)
}

fn usb_identity(port: &SerialPortInfo) -> Option<&UsbPortInfo> {
    if let SerialPortType::UsbPort(usb) = &port.port_type { Some(usb) } else { None }
}

/// The symlink in `folder` that leads to the port.
fn link_to(port: &SerialPortInfo, folder: &Path) -> Option<PathBuf> {
    let mut links: Vec<_> = folder.read_dir().into_iter().flatten().flatten().map(|link| link.path()).collect();
    links.sort_unstable();
    links.into_iter().find(|link| link.canonicalize().is_ok_and(|target| target == Path::new(&port.port_name)))
}

/// Whether a second adapter of its kind would get the same link under `by-id`, or has got it.
fn id_would_collide(port: &SerialPortInfo, all: &[SerialPortInfo], by_id: &Path) -> bool {
    let Some(usb) = usb_identity(port) else { return false };
    if usb.serial_number.as_deref().is_none_or(|serial| COMMON_SERIAL_NUMBERS.contains(&serial)) {
        return true;
    }
    // The ports of one adapter have the same identity too, but each has a link of its own.
    all.iter().any(|other| usb_identity(other) == Some(usb) && link_to(other, by_id).is_none())
}

/// A name that stays the same when ports are plugged in in another order.
fn lasting_name(port: &SerialPortInfo, all: &[SerialPortInfo], udev_folder: &Path) -> Option<PathBuf> {
    let mut folders = ["by-id", "by-path"].map(|kind| udev_folder.join(kind));
    if id_would_collide(port, all, &folders[0]) {
        folders.reverse();
    }
    folders.iter().find_map(|folder| link_to(port, folder))
}

fn describe(port: &SerialPortInfo, all: &[SerialPortInfo], udev_folder: &Path) -> Value {
    let usb = usb_identity(port);
    let path = lasting_name(port, all, udev_folder).unwrap_or(port.port_name.as_str().into());
    let url = format!("serial:{}", utf8_percent_encode(&path.to_string_lossy(), SPECIAL));
    let product =
        usb.map(|usb| [&usb.manufacturer, &usb.product].into_iter().flatten().cloned().collect::<Vec<_>>().join(" "));
    Value::map([
        ("port", port.port_name.as_str().into()),
        ("usbId", usb.map(|usb| format!("{:04x}:{:04x}", usb.vid, usb.pid)).into()),
        ("product", product.into()),
        ("serialNumber", usb.and_then(|usb| usb.serial_number.as_deref()).into()),
        ("line", format!("listen = \"{url}\"").into()),
        ("url", url.into()),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A port with links of these names, as udev would make them.
    fn plug(folder: &Path, node: &str, serial_number: Option<&str>, links: &[&str]) -> SerialPortInfo {
        let node = folder.canonicalize().unwrap().join(node);
        std::fs::write(&node, "").unwrap();
        for link in links.iter().map(|link| folder.join(link)) {
            std::fs::create_dir_all(link.parent().unwrap()).unwrap();
            std::os::unix::fs::symlink(&node, link).unwrap();
        }
        let serial_number = serial_number.map(Into::into);
        let usb = UsbPortInfo { vid: 0x1209, pid: 1, serial_number, manufacturer: Some("Acme".into()), product: None };
        SerialPortInfo { port_name: node.display().to_string(), port_type: SerialPortType::UsbPort(usb) }
    }

    #[test]
    fn a_usb_port_gets_a_line_that_loads_and_names_it_by_identity() {
        let folder = tempfile::tempdir().unwrap();
        let link = "by-id/usb-Acme_100%-if00";
        let ports = [plug(folder.path(), "ttyACM0", Some("A1"), &[link, "by-path/usb-0:1"])];
        let row = describe(&ports[0], &ports, folder.path());
        assert_eq!(row.field("usbId"), Some(&"1209:0001".into()));
        let line = row.field("line").unwrap().as_str().unwrap();
        let config = crate::config::Config::parse(line, Path::new("x")).unwrap();
        assert_eq!(config.listen.unwrap()[0].label(), format!("serial:{}", folder.path().join(link).display()));
    }

    #[test]
    fn ports_whose_identity_is_not_unique_are_named_by_their_place() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let ports = [
            plug(folder, "no-serial", None, &["by-id/ch340", "by-path/1"]),
            plug(folder, "factory-serial", Some("0001"), &["by-id/cp2102", "by-path/2"]),
            plug(folder, "twin", Some("T"), &["by-id/twin", "by-path/3"]),
            plug(folder, "other-twin", Some("T"), &["by-path/4"]),
            plug(folder, "dual-a", Some("D"), &["by-id/if00", "by-path/5"]),
            plug(folder, "dual-b", Some("D"), &["by-id/if01", "by-path/6"]),
        ];
        let names = ports.each_ref().map(|port| lasting_name(port, &ports, folder).unwrap());
        let expected = ["by-path/1", "by-path/2", "by-path/3", "by-path/4", "by-id/if00", "by-id/if01"];
        assert_eq!(names, expected.map(|link| folder.join(link)));
    }
}
