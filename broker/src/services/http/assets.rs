//! The console's files, which are part of the program.

macro_rules! embedded {
    ($($name:literal),*) => {
        &[$((concat!("/assets/", $name), include_str!(concat!("../../../console/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = embedded![
    "access.js",
    "controls.js",
    "device.js",
    "devices.js",
    "dom.js",
    "fleet.js",
    "history.js",
    "icon.svg",
    "lines.js",
    "listing.js",
    "main.js",
    "node.js",
    "overview.js",
    "people.js",
    "plot.js",
    "property.js",
    "rpc.js",
    "style.css",
    "table.js",
    "tree.js",
    "updates.js"
];
const VIEWS: [&str; 7] = ["/", "/access", "/device", "/devices", "/lines", "/tree", "/updates"];

/// The media type and the content.
pub(super) fn find(path: &str) -> Option<(&'static str, &'static str)> {
    if VIEWS.contains(&path) {
        return Some(("text/html; charset=utf-8", include_str!("../../../console/index.html")));
    }
    let (name, content) = FILES.iter().find(|file| file.0 == path)?;
    let media_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        _ => "image/svg+xml",
    };
    Some((media_type, content))
}
