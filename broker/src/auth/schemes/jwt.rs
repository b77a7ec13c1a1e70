//! JSON Web Tokens with ringserver's claims.
//!
//! The crate jsonwebtoken would bring a second cryptography library beside ring, which TLS needs.
//! All that it could replace is the splitting of a token, as times go by the broker's own clock.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use rand::RngExt;
use rand::rngs::StdRng;
use ring::{hmac, signature};
use serde_json::{Value as Json, json};
use shvhub_protocol::Access;

use super::{Claims, Scheme, anchored, compile};
use crate::auth::devices::user_name;
use crate::auth::rights::{Part, Scope, Source};
use crate::auth::{ADMIN_SOCKET_USER, Denial, Fields, sha256, short_id};
use crate::config::{JwtSettings, Listeners, PublicKey};
use crate::pattern;

const PATTERNS: [(&str, Access); 2] = [("wpat", Access::WRITE), ("rpat", Access::READ)];

fn decode(part: &str) -> Option<Json> {
    serde_json::from_slice(&BASE64.decode(part).ok()?).ok()
}

/// A claim that is one string or a list of them.
fn strings(claim: &Json) -> impl Iterator<Item = &str> {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(Json::as_str)
}

/// The header only chooses among the keys: each key has its one algorithm.
fn is_genuine(settings: &JwtSettings, algorithm: &str, signed: &[u8], signature: &[u8]) -> bool {
    let by_secret = |key: &Vec<u8>| hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, key), signed, signature).is_ok();
    let by_public_key = |key: &PublicKey| {
        let (scheme, key): (&dyn signature::VerificationAlgorithm, _) = match (key, algorithm) {
            (PublicKey::Ed25519(key), "EdDSA" | "Ed25519") => (&signature::ED25519, key),
            (PublicKey::P256(key), "ES256") => (&signature::ECDSA_P256_SHA256_FIXED, key),
            (PublicKey::Rsa(key), "RS256") => (&signature::RSA_PKCS1_2048_8192_SHA256, key),
            _ => return false,
        };
        signature::UnparsedPublicKey::new(scheme, key).verify(signed, signature).is_ok()
    };
    if algorithm == "HS256" {
        settings.keys.iter().any(by_secret)
    } else {
        settings.public_keys.iter().any(by_public_key)
    }
}

fn read_claims(settings: &JwtSettings, id: String, claims: &Json) -> Result<Claims, Denial> {
    let millis = |name| claims[name].as_f64().map(|seconds| (seconds * 1000.0) as i64);
    let user = claims["sub"].as_str().filter(|&user| !user.is_empty() && user != ADMIN_SOCKET_USER);
    let is_for_us = match &settings.audience {
        Some(audience) => strings(&claims["aud"]).any(|named| named == audience),
        None => claims["aud"].is_null(),
    };
    if !is_for_us {
        return Err(Denial::because("the token's `aud` is not tokens.jwt.audience"));
    }
    if !settings.issuers.is_empty() && !settings.issuers.iter().any(|issuer| claims["iss"] == **issuer) {
        return Err(Denial::because("the token's `iss` is not tokens.jwt.issuer"));
    }
    let not_before = if claims["nbf"].is_null() { i64::MIN } else { millis("nbf").unwrap_or(i64::MAX) };
    // In the configuration's order, so that tokens with the same roles share their rules.
    let roles = settings.roles.iter().filter(|&role| strings(&claims["roles"]).any(|named| named == role));
    let roles: Vec<_> = roles.cloned().collect();
    let mut parts = Vec::from_iter((!roles.is_empty()).then_some(Part { source: Source::Roles(roles), scope: None }));
    for (name, level) in PATTERNS.into_iter().filter(|&(name, _)| !claims[name].is_null()) {
        let regex = compile(claims[name].as_str().ok_or(Denial::because("`wpat` and `rpat` are strings"))?)?;
        let description = format!("where the path matches {regex}");
        let starts = anchored::starts(regex.as_str()).unwrap_or_else(|| vec![String::new()]);
        let is_below = {
            let starts = starts.clone();
            move |path: &str| starts.iter().any(|start| pattern::below(path, start).is_some())
        };
        let may_reach = {
            let is_below = is_below.clone();
            move |path: &str| is_below(path) || starts.iter().any(|start| path.starts_with(start))
        };
        let contains = Arc::new(move |path: &str| regex.is_match(path));
        let scope = Scope { description, contains, may_reach: Arc::new(may_reach), is_below: Arc::new(is_below) };
        parts.push(Part { source: Source::Level(level), scope: Some(scope) });
    }
    Ok(Claims {
        id,
        user: user_name(user.ok_or(Denial::because("the token has no usable `sub`"))?),
        from_ms: not_before.saturating_sub(settings.leeway.as_millis() as i64),
        expires_ms: millis("exp").ok_or(Denial::because("the token has no `exp`"))?.saturating_add(1),
        parts,
        ..Claims::default()
    })
}

impl Scheme for JwtSettings {
    fn kind(&self) -> &'static str {
        "jwt"
    }

    fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    fn open(&self, token: &str) -> Option<Result<Claims, Denial>> {
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let header = decode(header).filter(|header| header["crit"].is_null())?;
        if !is_genuine(self, header["alg"].as_str()?, signed.as_bytes(), &BASE64.decode(signature).ok()?) {
            return None;
        }
        // Without the signature: anyone can turn an ES256 one into another that is just as good.
        Some(read_claims(self, short_id(&sha256(signed)), &decode(claims)?))
    }

    fn create(&self, fields: &mut Fields, now_ms: i64, random: &mut StdRng) -> Result<String> {
        let key =
            self.keys.first().context("the broker has only public keys; make the token where the private key is")?;
        let mut claims = json!({
            "sub": fields.required("user")?,
            "iat": now_ms / 1000,
            "exp": fields.expiry_ms(now_ms)? / 1000,
            "jti": hex::encode(random.random::<[u8; 6]>()),
        });
        let roles = fields.names("role")?;
        ensure!(
            roles.iter().all(|role| self.roles.contains(role)),
            "a JWT can only have the roles in tokens.jwt.roles"
        );
        let optional = [
            ("wpat", json!(fields.text("wpat")?)),
            ("rpat", json!(fields.text("rpat")?)),
            ("roles", json!((!roles.is_empty()).then_some(roles))),
            ("aud", json!(self.audience)),
            ("iss", json!(self.issuers.first())),
        ];
        optional.into_iter().filter(|(_, claim)| !claim.is_null()).for_each(|(name, claim)| claims[name] = claim);
        let signed = [r#"{"alg":"HS256","typ":"JWT"}"#, &claims.to_string()].map(|part| BASE64.encode(part)).join(".");
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), signed.as_bytes());
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }
}
