use std::path::Path;
use std::time::Duration;

use shvhub_protocol::Access;
use shvhub_protocol::login::password_hash;

use super::{Config, MountTemplate};

fn parse(text: &str) -> anyhow::Result<Config> {
    Config::parse(text, Path::new("/etc/hub.toml"))
}

#[test]
fn every_key_is_read() {
    let config = parse(
        r#"
        name = "gateway"
        listen = ["tcp://[::1]:1", "unix:hub.sock?anonymousRole=field"]
        stateDir = "state"
        [user.ann]
        sha1pass = "A9993E364706816ABA3E25717850C26C9CD0D89D"
        role = "field"
        [user.bob]
        password = 1234
        [role.field]
        access.cmd = "plant/**:*"
        access.bws = ["**:ls", "**:dir"]
        mountPoints = "plant/*"
        [[autosetup]]
        deviceId = "?*"
        mountPoint = "plant/%d"
        [login]
        retryDelay = 0.5
        sessionLifetime = "1d 2h"
        [limits]
        messageSize = "64 MiB"
        clients = 1_000
        "#,
    )
    .unwrap();
    let places: Vec<_> = config.listen.unwrap().iter().map(|url| url.address.to_string()).collect();
    assert_eq!(places, ["tcp://[::1]:1", "unix:/etc/hub.sock"]);
    assert_eq!(config.state_dir.unwrap(), Path::new("/etc/state"));
    assert_eq!(config.users["ann"].password_hash, password_hash(b"abc"));
    assert_eq!(
        (config.users["bob"].password_hash, &*config.users["bob"].roles[0]),
        (password_hash(b"1234"), "default")
    );
    assert_eq!(config.roles["field"].access[2], (Access::COMMAND, "plant/**:*".into()));
    assert_eq!(
        (config.login.retry_delay, config.login.session_lifetime),
        (Duration::from_millis(500), Duration::from_hours(26))
    );
    assert_eq!(
        (config.limits.message_size, config.limits.total_queue_size, config.limits.clients),
        (64 << 20, 512 << 20, 1000)
    );
}

#[test]
fn a_password_file_is_relative_to_the_configuration_and_loses_its_line_end() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ann"), "\u{feff}a b \r\n").unwrap();
    let config = Config::parse("user.ann.passwordFile = 'ann'", &folder.path().join("hub.toml")).unwrap();
    assert_eq!(config.users["ann"].password_hash, password_hash(b"a b "));
}

#[test]
fn what_is_valid_and_surely_not_meant_gets_one_warning() {
    let everyone = "autosetup = [{ mountPoint = 'a/%d' }";
    for (text, expected) in [
        ("listen = '/dev/ttyACM0'", r#"you probably mean "serial:/dev/ttyACM0""#),
        ("listen = 'unix:/dev/ttyACM0'", r#"you probably mean "serial:/dev/ttyACM0""#),
        ("listen = '3755'", "tcp://127.0.0.1:3755"),
        ("listen = '0.0.0.0'", "tcp://0.0.0.0"),
        ("listen = 'serial:/dev/ttyS9?baudrate=11520'", "unusual baud rate"),
        ("listen = 'serial:/etc'", "no serial port"),
        ("listen = 'tcp://0.0.0.0?anonymousRole=a'\nrole.a.access.su = '**:*'", "anybody who can reach"),
        ("stateDir = '~/state'", "not expanded"),
        ("autosetup = [{ mountPoint = 'plant/%s' }]", "`%s` stands for nothing"),
        ("autosetup = [{ mountPoint = 'plant/{id}' }]", "the device ID is `%d`"),
        ("autosetup = [{ mountPoint = 'plant' }]", "only one device fits"),
        (&format!("{everyone}, {{ deviceId = 'b', mountPoint = 'b' }}]"), "never applies"),
        ("role.a.access.ssrv = '**'", "write `**:*` for all"),
        ("role.a.access.rd = '**:*:*'", "grants nothing"),
        ("role.a.access.rd = 'plant/#:get'", "MQTT"),
        ("role.a.access.rd = 'plant**:get'", "stands alone"),
        ("role.a.access.rd = 'plant/\u{200b}a:get'", "an invisible character"),
        ("user.a.password = 's3cret'", "has no role"),
        (&format!("{everyone}]\nuser.a.password = 's3cret '"), "ends with white space"),
        ("connect = [{ url = 'tcp://localhost' }]", "neither broker is mounted"),
        ("connect = [{ url = 'tcp://localhost?devid=a' }]", "can call nothing"),
        ("enrolment.unknownDevices = 'allow'", "will not be mounted"),
        ("[http]", "there is no console"),
    ] {
        let warnings = parse(text).unwrap().warnings;
        assert!(
            matches!(&warnings[..], [it] if it.contains(expected) && !it.contains("s3cret")),
            "{text}: {warnings:?}"
        );
    }
}

#[test]
fn errors_name_file_line_and_remedy_but_no_secret() {
    for (text, expected) in [
        ("\n[user.ann]\npasword = 's3cret'", "3: unknown key `user.ann.pasword`; the nearest known key is `password`"),
        ("statedir = 'x'", "1: unknown key `statedir`; the nearest known key is `stateDir`"),
        ("[role.a]\naccess.read = '**:*'", "2: unknown key `role.a.access.read`; the nearest known key is `rd`"),
        ("[role.a]\naccess.rd = [\n'a:b',\n5]", "4: `role.a.access.rd`: expected text"),
        ("\nname\u{a0}= 's3cret'", "2: the line has a no-break space (U+00A0)"),
        ("name = \u{201c}s3cret\u{201d}", "1: the line has a typographic quote"),
        (
            "[role.field]\n[user.a]\npassword = 's3cret'\nrole = 'feild'",
            "4: `user.a.role`: there is no [role.feild]; the nearest is `field`",
        ),
        ("\n[user.a]\nrole = []", "2: `user.a.password`: give exactly one of"),
        ("[user.a]\nsha1pass = 's3cret'", "2: `user.a.sha1pass`: expected 40 hexadecimal digits"),
        ("[user]\nann = 's3cret'", "2: `user.ann`: expected a table"),
        ("[user.a]\npassword = s3cret", "2: "),
        ("listen = 'tcp://?anonymousRole=x'", "1: `listen`: there is no [role.x]"),
        ("listen = 'serial:/dev/*/a'", "1: `listen`: only the last part"),
        ("[autosetup]", "1: `autosetup`: write it as [[autosetup]]"),
        ("[[autosetup]]\nmountPoint = '.broker/%d'", "2: `autosetup.mountPoint`: a mount point cannot shadow"),
        ("login.retryDelay = -1", "1: `login.retryDelay`: expected seconds"),
        ("login.timeout = 1e300", "1: `login.timeout`: expected seconds"),
        ("limits.nesting = 500", "1: `limits.nesting`: expected a whole number from 4 to 128"),
    ] {
        let message = parse(text).err().unwrap().to_string();
        assert!(message.starts_with(&format!("/etc/hub.toml:{expected}")) && !message.contains("s3cret"), "{message}");
    }
}

#[test]
fn an_access_rule_for_a_signal_is_pointed_out() {
    let config = parse("role.a.access.rd = '**:*:*'").unwrap();
    assert!(config.roles["a"].access.is_empty() && config.warnings[0].contains("grants nothing"));
}

#[test]
fn templates_fill_in_and_count() {
    let places = |template| {
        let rule = MountTemplate::parse(template).unwrap().fill("a:1", "ann", "x-y").unwrap();
        [rule.place(0), rule.place(2)]
    };
    assert_eq!(places("/%r/%u/%d%i/"), ["x-y/ann/a:1", "x-y/ann/a:12"]);
    assert_eq!(places("n%I/100%%/%x"), ["n0/100%/%x", "n2/100%/%x"]);
}

#[test]
fn a_device_id_cannot_leave_its_place() {
    for id in ["", "..", "../x", "a/b", ".app", ".history", "*", "a?", "[a]", "a\nb"] {
        assert!(MountTemplate::parse("%d").unwrap().fill(id, "u", "r").is_err(), "{id:?}");
    }
    assert!(MountTemplate::parse(".%d").unwrap().fill("broker", "u", "r").is_err());
}
