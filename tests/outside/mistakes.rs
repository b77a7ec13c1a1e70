//! What people type by mistake, and commands that must not destroy data or claim what they did not do.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use rustix::process::Signal;
use shvhub_chainpack::Value;
use shvhub_hil::{Endpoint, Peer, Process, Sensor, wait_until};

use crate::hub::{Hub, failure, login, run, shvhub, success};

const MAC: &str = "aa:bb:cc:dd:ee:ff";

fn with_sensor(id: &'static str, more: &str) -> Result<(Hub, Sensor)> {
    let hub = Hub::start("", more)?;
    let port = hub.port()?;
    let sensor = Sensor::on_socket(Endpoint::tcp(port)?, login(id));
    hub.wait_for_mounts(&[&format!("plant/{id}")])?;
    Ok((hub, sensor))
}

/// Answers requests with what `answer` gives for their path and method, until the broker ends.
fn serve(mut device: Peer, answer: impl Fn(&str, &str) -> String + Send + 'static) {
    std::thread::spawn(move || {
        while let Ok(request) = device.receive() {
            let [path, method] = [9, 10].map(|key| Peer::meta(&request, key).and_then(Value::as_str).unwrap_or(""));
            let [id, callers] = [8, 11].map(|key| Peer::meta(&request, key).cloned().unwrap_or_default());
            let body = if path == ".broker" { "3:i{1:2}".into() } else { answer(path, method) };
            device.send(&format!("<8:{id},11:{callers}>i{{{body}}}")).ok();
        }
    });
}

#[test]
fn a_backup_replaces_only_an_earlier_backup() -> Result<()> {
    let hub = Hub::start("", "")?;
    std::fs::write(hub.path("gateway.toml"), "name = 'mine'")?;
    std::fs::write(hub.path("copy.partial"), "mine")?;
    std::os::unix::fs::symlink("gateway.toml", hub.path("link"))?;
    for target in ["gateway.toml", "link", "/dev/null", "state", "-"] {
        hub.fails(&["backup", target])?;
    }
    for _ in 0..2 {
        hub.succeeds(&["backup", "copy"])?;
    }
    assert_eq!(std::fs::read_to_string(hub.path("gateway.toml"))?, "name = 'mine'");
    assert_eq!(std::fs::read_to_string(hub.path("copy.partial"))?, "mine");
    Ok(())
}

#[test]
fn small_numbers_in_chainpack_are_never_taken_for_text() -> Result<()> {
    let home = tempfile::tempdir()?;
    let convert = |input: &[u8]| run(shvhub(home.path())?.arg("convert"), input);
    for number in [0u8, 9, 10, 32, 34, 45, 53, 63] {
        match convert(&[number])? {
            output if output.status.success() => assert_eq!(success(output)?, format!("{number}u\n")),
            output => assert!(failure(output)?.contains("--from chainpack")),
        }
    }
    assert_eq!([success(convert(b"A")?)?, success(convert(b"5\n")?)?], ["1\n", "5\n"]);
    assert_eq!(success(convert(br#""\a\v""#)?)?, "\"\u{7}\u{b}\"\n");
    Ok(())
}

#[test]
fn a_final_error_is_not_retried_and_an_empty_file_claims_no_crc() -> Result<()> {
    let hub = Hub::start("", "")?;
    serve(hub.device("a")?, |_, method| match method {
        "stat" => "2:i{0:0,1:100,2:10}".into(),
        "dir" => r#"2:[i{1:"write"}]"#.into(),
        _ => r#"3:i{1:8,2:"the file is full"}"#.into(),
    });
    std::fs::write(hub.path("file"), "content")?;
    assert!(hub.fails(&["put", "file", "plant/a/file"])?.contains("the file is full"));
    assert!(hub.fails(&["put", "/dev/null", "plant/a/file"])?.contains("nothing was sent"));
    Ok(())
}

#[test]
fn no_odd_node_spoils_a_walk() -> Result<()> {
    let hub = Hub::start("", "")?;
    serve(hub.device("odd")?, |path, method| match (path, method) {
        ("", "ls") => r#"2:["","/","..","twice","twice",7,["old",false],"loop","last"]"#.into(),
        (_, "ls") if path.starts_with("loop") => r#"2:["a","b"]"#.into(),
        _ => "2:[]".into(),
    });
    let tree = hub.succeeds(&["tree", "plant"])?;
    let count = |text| tree.matches(text).count();
    assert_eq!(["no path can have", "twice", "old", "last", "repeats"].map(count), [3, 1, 1, 1, 8], "{tree}");
    Ok(())
}

#[test]
fn what_was_probably_meant_is_suggested() -> Result<()> {
    let (hub, _sensor) = with_sensor(MAC, "")?;
    let level = format!("plant/{MAC}/level");
    for (arguments, advice) in [
        (&["call", &format!("plnt/{MAC}/levl:get")][..], format!("did you mean {level}:get?")),
        (&["call", &format!("{level}:gt")], format!("did you mean {level}:get?")),
        (&["ls", "Plant"], "did you mean plant?".into()),
        (&["call", &level, "get"], format!("run: shvhub call {level}:get")),
        (&["call", ".app", "name"], "run: shvhub call .app:name".into()),
        (&["call", &level, "set", "-5"], format!("run: shvhub call {level}:set -5")),
        (&["call", &format!("{level}:set"), "north"], r#"'"north"'"#.into()),
    ] {
        let message = hub.fails(arguments)?;
        assert!(message.contains(&advice), "{message}");
    }
    let as_device = format!("tcp://dev@127.0.0.1:{}?password=dev-secret", hub.port()?);
    assert!(!hub.fails(&["--url", &as_device, "call", &format!("plant/{MAC}/levl:get")])?.contains("level"));
    Ok(())
}

#[test]
fn a_mac_address_works_in_access_rules_and_why_names_the_rule() -> Result<()> {
    let more = format!(
        r#"user.ann = {{ password = "pw", role = "one" }}
        role.one.access = {{ rd = "plant/{MAC}/**:*", bws = ["plant/{MAC}:ls", "**:get"] }}"#
    );
    let (hub, _sensor) = with_sensor(MAC, &more)?;
    let mut ann = hub.tcp()?.logged_in("ann", "pw", "")?;
    assert_eq!(ann.call(&format!("plant/{MAC}/.app:ping"), "null")?, "null");

    let why = |target: &str| hub.succeeds(&["why", "ann", target]);
    let rule = format!(r#"because [role.one] has access.rd = "plant/{MAC}/**:*""#);
    assert!(why(&format!("plant/{MAC}/level:get"))?.contains(&rule));
    assert!(why(&format!("plant/{MAC}/level:set"))?.contains("not enough: the method needs wr"));
    assert!(why(&format!("plant/{MAC}:ls"))?.contains("gives no more"));
    assert!(why("other:set")?.contains("no access rule of its roles matches; they are one"));
    assert!(hub.fails(&["why", "bob", "a:b"])?.contains("no such user"));
    Ok(())
}

#[test]
fn watch_warns_of_a_pattern_that_matches_nothing_and_outlives_a_restart() -> Result<()> {
    let mut hub = Hub::start("", "")?;
    let device = hub.device("near")?;
    let mac_path = format!("plant/{MAC}");
    let mut watch = Process::spawn(&mut hub.command(&["watch", "--timestamps", "-n", "1", "plnt/near", &mac_path])?)?;
    assert!(watch.wait_for_line("warning: plant/aa")?.contains("no node matches it"));
    drop(device);

    hub.stop(Signal::TERM)?;
    hub.start_again()?;
    watch.wait_for_line(" again")?;
    hub.device(MAC)?.send(r#"<9:"level">i{1:5}"#)?;
    assert!(watch.wait()?.success());
    let line = watch.wait_for_line("Z plant/").unwrap_or_else(|_| watch.lines_with("").join("\n"));
    assert_eq!(line, format!("{MAC}/level:get:chng 5"));
    Ok(())
}

#[test]
fn credentials_work_as_typed_or_the_message_names_the_cause() -> Result<()> {
    let hub = Hub::start("", "user.plus = { password = 'a+b' }\nlogin.retryDelay = 0")?;
    let token = hub.tcp()?.try_login("root", "root-secret", r#""session":true"#)?;
    let port = hub.port()?;
    let with = |options: &str| {
        hub.command(&["--url", &format!("tcp://127.0.0.1:{port}?{options}"), "ls"])?
            .output()
            .map_err(anyhow::Error::from)
    };
    for content in [format!("{} \r\n\n", token.trim_matches('"')), token.clone()] {
        std::fs::write(hub.path("token"), content)?;
        success(with("tokenFile=token")?)?;
    }

    std::fs::write(hub.path("password"), "root-secret \n")?;
    for (options, cause) in [
        ("user=root&passwordFile=password", "ends with white space"),
        ("user=plus&password=a+b", "%2B"),
        ("user=root&password=a&b=c", "%26"),
    ] {
        let message = failure(with(options)?)?;
        assert!(message.contains(cause), "{message}");
    }
    Ok(())
}

#[test]
fn status_fails_for_as_long_as_something_is_wrong() -> Result<()> {
    let parent = Hub::start("", "login.retryDelay = 0")?;
    let uplink = |password: &str| {
        let url = format!("tcp://dev@127.0.0.1:{}?password={password}&devid=child", parent.port().unwrap());
        format!("connect = [{{ url = '{url}', role = 'root' }}]")
    };
    // No machine has this address, which is set aside for documentation, and binding sends nothing.
    let child = Hub::start("'tcp://192.0.2.1:0', 'serial:/dev/missing'", &uplink("wrong"))?;
    let status = |hub: &Hub| hub.command(&["status"]).unwrap().output().unwrap();
    let shows = |hub: &Hub, text: &str| String::from_utf8_lossy(&status(hub).stdout).contains(text);
    for text in ["cannot listen there yet", "serial:/dev/missing", "cannot log in to the other broker: invalid cred"] {
        wait_until(text, || shows(&child, text))?;
    }
    assert!(!status(&child).status.success() && status(&parent).status.success() && shows(&parent, "wrong password"));

    std::fs::write(child.path("broker.toml"), crate::hub::config("", &uplink("dev-secret")))?;
    assert!(String::from_utf8(child.command(&["reload"])?.output()?.stderr)?.contains("was reloaded"));
    wait_until("all to be well", || status(&child).status.success() && shows(&child, "connected"))
}

#[test]
fn a_socket_can_be_given_to_a_group() -> Result<()> {
    let group = if rustix::process::geteuid().is_root() { 4242 } else { rustix::process::getegid().as_raw() };
    let hub = Hub::start(&format!("'unix:clients.sock?group={group}'"), "")?;
    hub.process.wait_for_line("clients.sock")?;
    let socket = hub.path("clients.sock").metadata()?;
    assert_eq!((socket.gid(), socket.mode() & 0o777), (group, 0o660));
    Ok(())
}

#[test]
fn check_notices_a_file_that_another_user_cannot_read() -> Result<()> {
    let home = tempfile::tempdir()?;
    std::fs::set_permissions(home.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
    std::fs::write(home.path().join("hub.toml"), "role.a = {}\nuser.ann = { passwordFile = 'secret', role = 'a' }")?;
    std::fs::write(home.path().join("secret"), "pw")?;
    for (mode, is_unreadable) in [(0o600, true), (0o644, false)] {
        std::fs::set_permissions(home.path().join("secret"), std::os::unix::fs::PermissionsExt::from_mode(mode))?;
        let output = shvhub(home.path())?.args(["check", "-c", "hub.toml", "--user", "nobody"]).output()?;
        let message = String::from_utf8(output.stderr)?;
        match rustix::process::geteuid().is_root() {
            true => assert_eq!(message.contains("cannot read secret"), is_unreadable, "{message}"),
            false => assert!(message.contains("only root")),
        }
    }
    Ok(())
}

#[test]
fn log_levels_reach_the_journal() -> Result<()> {
    let home = tempfile::tempdir()?;
    let journal = std::fs::File::create(home.path().join("journal"))?;
    let stream = journal.metadata().map(|file| format!("{}:{}", file.dev(), file.ino()))?;
    std::fs::write(home.path().join("hub.toml"), "listen = 'unix:missing/a.sock'\nrole.a.access.rd = '**'")?;
    let mut serve = shvhub(home.path())?;
    serve.args(["serve", "-c", "hub.toml"]).env("JOURNAL_STREAM", stream).stderr(journal).status()?;
    let log = std::fs::read_to_string(home.path().join("journal"))?;
    assert_eq!(Vec::from_iter(log.lines().map(|line| &line[..7])), ["<4>WARN", "<3>shvh"], "{log}");
    Ok(())
}
