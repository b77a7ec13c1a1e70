//! A browser's sign-in: a session token in a cookie that scripts cannot read.

use hyper::{StatusCode, header};
use percent_encoding::percent_decode_str;
use serde_json::json;
use shvhub_chainpack::Value;
use shvhub_protocol::ErrorCode;

use super::assets;
use super::session::{HttpSession, by_token};
use super::web::{self, Refusal, Request, Response};
use crate::client::{Call, Client};
use crate::services::json::Failure;

/// The page of the console that `redirect_url` names, or else the first.
fn destination(query: &str) -> String {
    let asked = query.split('&').find_map(|pair| pair.strip_prefix("redirect_url=")).unwrap_or_default();
    let asked = percent_decode_str(asked).decode_utf8_lossy();
    let is_a_page =
        asked.split('?').next().and_then(assets::find).is_some_and(|(media_type, _)| media_type.contains("html"));
    if is_a_page {
        percent_encoding::utf8_percent_encode(&asked, percent_encoding::CONTROLS).to_string()
    } else {
        "/".into()
    }
}

/// Cookies are not kept apart by port, so the name is.
fn cookie_name(session: &HttpSession) -> String {
    format!("shvhub-{}=", session.port())
}

fn cookie<'a>(session: &HttpSession, request: &'a Request) -> Option<&'a str> {
    let name = cookie_name(session);
    web::header(request, header::COOKIE)?.split(';').find_map(|cookie| cookie.trim().strip_prefix(&name))
}

/// No token removes the cookie.
fn with_cookie(session: &HttpSession, response: Response, token: Option<&str>) -> Response {
    let has_tls = session.settings().address.net().is_some_and(|net| net.tls.is_some());
    let secure = if has_tls { "; Secure" } else { "" };
    let value = token.unwrap_or("; Max-Age=0");
    let cookie = format!("{}{value}; Path=/; HttpOnly; SameSite=Strict{secure}", cookie_name(session));
    web::with(response, header::SET_COOKIE, &cookie)
}

pub(super) async fn resume(session: &HttpSession, request: &Request) -> Result<Client, Refusal> {
    let missing = || Refusal::of_login(Failure::new(ErrorCode::LOGIN_REQUIRED, "sign in first"));
    session.log_in(cookie(session, request).ok_or_else(missing)?).await
}

pub(super) async fn by_password(session: &HttpSession, request: Request) -> Result<Response, Refusal> {
    let mut form = Vec::new();
    web::read_body(request, 8192, |bytes| form.extend_from_slice(bytes)).await?;
    let form = web::parse_json(form)?;
    let field = |name| (name, form[name].as_str().into());
    let token = session.session_token(Value::map([("type", "PLAIN".into()), field("user"), field("password")])).await?;
    Ok(with_cookie(session, web::json(StatusCode::OK, &json!({})), token.as_str()))
}

/// It redirects either way, so that the token does not stay in the address bar.
pub(super) async fn by_link(session: &HttpSession, token: &str, query: &str) -> Response {
    match session.session_token(by_token(&percent_decode_str(token).decode_utf8_lossy())).await {
        Ok(token) => with_cookie(session, web::redirect(&destination(query)), token.as_str()),
        Err(_) => web::redirect("/?link=failed"),
    }
}

/// A cookie that has failed is removed, or a waiting page would run into the login delay.
pub(super) async fn check(session: &HttpSession, request: &Request) -> Response {
    match resume(session, request).await {
        Ok(_) => web::json(StatusCode::OK, &json!({ "signedIn": true })),
        Err(Refusal(StatusCode::UNAUTHORIZED, _)) => {
            with_cookie(session, web::json(StatusCode::OK, &json!({ "signedIn": false })), None)
        }
        Err(refusal) => refusal.into_response(),
    }
}

pub(super) async fn sign_out(session: &HttpSession, request: &Request) -> Result<Response, Refusal> {
    if let Some(token) = cookie(session, request) {
        session.open().await.call(Call::new("", "revokeToken", &token.into())).await?;
    }
    Ok(with_cookie(session, web::json(StatusCode::OK, &json!({})), None))
}

#[test]
fn a_redirect_stays_within_the_console() {
    assert_eq!(destination("a=b&redirect_url=%2Ftree%3Fpath%3Dx%0D%0A"), "/tree?path=x%0D%0A");
    for asked in [
        "//evil.example",
        "/%5Cevil.example",
        "/%09/evil.example",
        "https://evil.example",
        "/login/x",
        "/assets/main.js",
        "",
    ] {
        assert_eq!(destination(&format!("redirect_url={asked}")), "/");
    }
}
