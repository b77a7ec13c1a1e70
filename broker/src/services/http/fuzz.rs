//! Gives a fuzzer's bytes to each thing that HTTP reads.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use shvhub_chainpack::Raw;
use tokio::io::AsyncWriteExt;
use tokio::runtime::{Builder, Runtime};

use super::web;
use crate::auth::Admission;
use crate::config::{Config, HttpSettings};
use crate::router::{Listener, Origin};
use crate::server::{Gate, HttpConnection};
use crate::services::json;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());
static SETTINGS: LazyLock<HttpSettings> =
    LazyLock::new(|| Config::parse("http.listen = '127.0.0.1:0'", Path::new("")).unwrap().http.unwrap());

/// There is no router, so every login fails. What follows a login is given the bytes directly.
pub fn fuzz_http(bytes: &[u8]) {
    drop(web::parse_json(bytes).map(json::parse_call));
    if let Some(shown) = Raw::new(bytes).ok().and_then(|value| json::result(value).ok()) {
        assert!(str::from_utf8(&shown).is_ok());
    }

    RUNTIME.block_on(async {
        let (mut browser, stream) = tokio::io::duplex(1 << 16);
        let origin = Origin::new(Arc::new(Listener::new("http".into(), Admission::Credentials)), None);
        let connection =
            HttpConnection { stream: Box::new(stream), origin, settings: SETTINGS.clone(), gate: Gate::closed() };
        let visit = async {
            browser.write_all(&bytes[..bytes.len().min(1 << 16)]).await.ok();
            // This lets the server answer before it finds the connection closed.
            tokio::task::yield_now().await;
            drop(browser);
        };
        tokio::join!(visit, super::serve(connection));
    });
}
