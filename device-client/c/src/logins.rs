//! `shv_login_…`. Each is a pointer to its own code, so that only the hash that is used gets linked.

use shvhub_device::Login;

use crate::types::Config;

pub struct LoginKind(fn(&Config) -> Option<Login<'static>>);

#[unsafe(no_mangle)]
pub static shv_login_sha1: LoginKind = LoginKind(|config| Some(Login::sha1(config.user.get()?, config.secret.get()?)));

#[unsafe(no_mangle)]
pub static shv_login_sha1_hashed: LoginKind =
    LoginKind(|config| Some(Login::sha1_hashed(config.user.get()?, config.secret.get()?.as_bytes().try_into().ok()?)));

#[unsafe(no_mangle)]
pub static shv_login_plain: LoginKind =
    LoginKind(|config| Some(Login::plain(config.user.get()?, config.secret.get()?)));

#[unsafe(no_mangle)]
pub static shv_login_token: LoginKind = LoginKind(|config| Some(Login::token(config.secret.get()?)));

#[unsafe(no_mangle)]
pub static shv_login_enrol: LoginKind = LoginKind(|config| {
    let can_enrol = !config.token.is_null() && config.token_size >= 64 && !config.device_id.or_empty().is_empty();
    Some(Login::enrol(config.secret.get().filter(|_| can_enrol)?))
});

/// `None` if the configuration lacks what its kind of login needs.
pub(crate) fn login_of(config: &Config) -> Option<Login<'static>> {
    let mut login = config.login.map_or(Some(Login::anonymous()), |kind| kind.0(config))?;
    login = login.device_id(config.device_id.or_empty()).mount_point(config.mount_point.or_empty());
    if config.idle_timeout > 0 {
        login = login.idle_timeout(config.idle_timeout);
    }
    if !config.token.is_null() {
        login = login.session();
    }
    Some(login.receive_window(config.receive_window))
}
