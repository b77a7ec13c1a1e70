//! What the fuzz targets call. None of it may panic, whatever it is given.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::auth::{Authenticator, Now};
use crate::config::Config;
use crate::pattern::{Index, Ri};
use crate::url::{ConnectUrl, ListenUrl};

/// No file can be below this, so that paths in the input lead nowhere unless they are absolute.
const NOWHERE: &str = "/dev/null/shvhub.toml";

const TOKEN_KEYS: &str = r#"
    role.all.access.su = "**:*"
    tokens.jwt = { keys = "0123456789abcdef0123456789abcdef", roles = "all" }
    tokens.sharedKey.keys = "a key"
    [tokens.sealed]
    aesKey = "hex:000102030405060708090a0b0c0d0e0f"
    hashKey = "hex:101112131415161718191a1b1c1d1e1f"
    rule = [{ role = "all", path = "plant/{site}" }]
"#;

/// Parses a configuration file.
pub fn fuzz_config(text: &str) {
    drop(Config::parse(text, Path::new(NOWHERE)));
}

/// Parses a URL, both to listen on and to connect to.
pub fn fuzz_url(text: &str) {
    if let Ok(url) = ListenUrl::parse(text, Path::new(NOWHERE)) {
        drop((url.label(), url.address.to_string()));
    }
    if let Ok(url) = ConnectUrl::parse(text, Path::new(NOWHERE)) {
        drop((url.warning(), url.login_param("nonce", 1, true)));
    }
}

/// Adds patterns to an index, and matches a signal while it removes them again.
pub fn fuzz_patterns(patterns: &[&str], path: &str, names: [&str; 2]) {
    let parsed: Vec<_> = patterns.iter().filter_map(|pattern| Ri::parse_signal(pattern).ok()).collect();
    let mut index = Index::default();
    for (number, &ri) in parsed.iter().enumerate() {
        index.insert(ri, number);
        drop(ri.paths_below(path));
    }
    for (number, &ri) in parsed.iter().enumerate() {
        index.matches(path, &names, |&found| assert!(found >= number, "a removed pattern matches"));
        index.remove(ri, &number);
    }
    assert_eq!(index.size(), 0);
}

/// Offers a text to every scheme of tokens.
pub fn fuzz_token(text: &str) {
    static CONFIG: LazyLock<Arc<Config>> =
        LazyLock::new(|| Arc::new(Config::parse(TOKEN_KEYS, Path::new(NOWHERE)).unwrap()));
    let now = Now { monotonic: Instant::now(), wall_ms: 1_700_000_000_000 };
    let mut authenticator = Authenticator::new(CONFIG.clone(), Vec::new(), StdRng::seed_from_u64(0), now);
    let facts = authenticator.inspect_token(text);
    assert_eq!(facts.field("valid"), Some(&false.into()), "a token was forged");
    drop(authenticator.revoke(text, true));
}
