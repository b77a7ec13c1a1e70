//! `[tokens.jwt]`

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Config, Listeners, Section, read_keys};
use crate::{der, text};

/// All of a DER SubjectPublicKeyInfo but the key, which has a fixed length (RFC 8410, RFC 5480).
const ED25519_INFO: &str = "302a300506032b6570032100";
const P256_INFO: &str = "3059301306072a8648ce3d020106082a8648ce3d030107034200";
/// The algorithm of an RSA key (RFC 3279).
const RSA_ALGORITHM: &str = "06092a864886f70d0101010500";

#[derive(Clone)]
pub(crate) enum PublicKey {
    /// In the form of PKCS #1.
    Rsa(Vec<u8>),
    Ed25519(Vec<u8>),
    P256(Vec<u8>),
}

#[derive(Clone)]
pub(crate) struct JwtSettings {
    pub(crate) keys: Vec<Vec<u8>>,
    pub(crate) public_keys: Vec<PublicKey>,
    /// Those that a `roles` claim may name.
    pub(crate) roles: Vec<String>,
    pub(crate) audience: Option<String>,
    /// Empty for any.
    pub(crate) issuers: Vec<String>,
    /// How far the issuer's clock may be ahead.
    pub(crate) leeway: Duration,
    pub(crate) listeners: Listeners,
}

impl JwtSettings {
    pub(super) const KEYS: &[&str] =
        &["keys", "keyFiles", "publicKeys", "publicKeyFiles", "roles", "audience", "issuer", "leeway", "listeners"];

    pub(super) fn read(section: &Section<'_>, config: &Config) -> Result<Self> {
        let from_file = |path: &str| parse_pem(&text::read_file(&section.source.folder().join(path))?);
        let public_keys = [section.list("publicKeys", parse_pem)?, section.list("publicKeyFiles", from_file)?];
        let settings = Self {
            keys: read_keys(section)?,
            public_keys: public_keys.into_iter().flatten().flatten().collect(),
            roles: section.names("roles", |role| config.check_role(role))?,
            audience: section.string("audience")?,
            issuers: section.names("issuer", |_| Ok(()))?,
            leeway: section.duration("leeway", Duration::ZERO)?.unwrap_or(Duration::from_secs(30)),
            listeners: Listeners::read(section, config)?,
        };
        if settings.keys.is_empty() && settings.public_keys.is_empty() {
            return Err(section.error("keys", "give `keys`, `keyFiles`, `publicKeys` or `publicKeyFiles`"));
        }
        if settings.keys.iter().any(|key| key.len() < 32) {
            section.warn("keys", Some("a key of under 32 bytes can be guessed from one token"));
        }
        Ok(settings)
    }
}

fn pem_block(text: &str, label: &str) -> Option<Vec<u8>> {
    let (body, _) = text.split_once(&format!("-----BEGIN {label}-----"))?.1.split_once("-----END")?;
    STANDARD.decode(body.split_whitespace().collect::<String>()).ok()
}

fn rsa_key(key: &[u8]) -> Result<PublicKey> {
    let modulus = der::contents(key).flat_map(der::contents).next().unwrap_or_default();
    ensure!((257..=1025).contains(&modulus.len()), "an RSA key has from 2048 to 8192 bits");
    Ok(PublicKey::Rsa(key.into()))
}

fn parse_pem(text: &str) -> Result<PublicKey> {
    if let Some(key) = pem_block(text, "RSA PUBLIC KEY") {
        return rsa_key(&key);
    }
    let der = pem_block(text, "PUBLIC KEY").context(
        "expected a PEM block that starts with -----BEGIN PUBLIC KEY-----; `openssl pkey -pubout` makes one from a \
         private key, and `openssl x509 -pubkey -noout` from a certificate",
    )?;
    if let [algorithm, [0, key @ ..]] = Vec::from_iter(der::contents(&der).flat_map(der::contents))[..]
        && hex::encode(algorithm) == RSA_ALGORITHM
    {
        return rsa_key(key);
    }
    let key_after = |info: &str, length: usize| {
        der.split_at_checked(info.len() / 2).filter(|(start, key)| hex::encode(start) == info && key.len() == length)
    };
    match (key_after(ED25519_INFO, 32), key_after(P256_INFO, 65)) {
        (Some((_, key)), _) => Ok(PublicKey::Ed25519(key.into())),
        (_, Some((_, key))) => Ok(PublicKey::P256(key.into())),
        _ => bail!("expected an Ed25519, P-256 or RSA key"),
    }
}
