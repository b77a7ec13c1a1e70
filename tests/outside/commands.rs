//! The operator's commands.

use anyhow::Result;
use serde_json::json;
use shvhub_hil::{Endpoint, Peer, Process, Sensor};
use tempfile::TempDir;

use crate::hub::{Hub, config, failure, login, run, shvhub, success};

fn hub_with_sensor() -> Result<(Hub, Sensor)> {
    let hub = Hub::start("", "")?;
    let sensor = Sensor::on_socket(Endpoint::tcp(hub.port()?)?, login("s1"));
    hub.wait_for_mounts(&["plant/s1"])?;
    Ok((hub, sensor))
}

#[test]
fn results_are_cpon_tables_or_json() -> Result<()> {
    let (hub, _sensor) = hub_with_sensor()?;
    assert_eq!(hub.succeeds(&["call", "plant/s1:double", "-21"])?, "-42\n");
    assert_eq!(hub.succeeds(&["ls", "/plant/s1/"])?, ".app\nlevel\nnotes\n");
    assert_eq!(hub.succeeds(&["tree", "plant"])?, "plant\n└── s1\n    ├── .app\n    ├── level = 0\n    └── notes\n");
    assert!(
        hub.succeeds(&["dir", "plant/s1/level"])?
            .ends_with("get     !get   i         rd      chng\nset     i      -         wr      -\n")
    );
    assert!(hub.succeeds(&["clients"])?.lines().nth(1).unwrap().contains("dev           s1      plant/s1"));

    let json = |arguments: &[&str]| {
        anyhow::Ok(serde_json::from_str::<serde_json::Value>(&hub.succeeds(&[arguments, &["--json"]].concat())?)?)
    };
    assert_eq!(json(&["ls"])?, json!([".app", ".broker", "plant"]));
    assert_eq!(json(&["call", "plant/s1/notes:stat"])?["1"], 0);
    assert_eq!(
        json(&["tree", "plant/s1"])?["children"][1],
        json!({"name": "level", "path": "plant/s1/level", "value": 0, "children": []})
    );
    assert_eq!(json(&["clients"])?[0]["mountPoint"], "plant/s1");

    let mut watch = Process::spawn(&mut hub.command(&["watch", "plant/**:*:chng", "--json", "-n", "1"])?)?;
    watch.wait_for_line("watching")?;
    hub.succeeds(&["call", "plant/s1/level:set", "7"])?;
    assert!(watch.wait()?.success());
    assert_eq!(watch.lines_with("level"), [r#"{"path":"plant/s1/level","signal":"chng","source":"get","value":7}"#]);
    Ok(())
}

#[test]
fn a_failure_is_one_line_that_says_what_to_do() -> Result<()> {
    let (hub, _sensor) = hub_with_sensor()?;
    let _mute = hub.device("mute")?;
    let wrong_password = format!("tcp://root@127.0.0.1:{}?password=not-this", hub.port()?);
    for (arguments, advice) in [
        (&["call", "plant/s1"][..], "PATH:METHOD"),
        (&["call", "plant/s1:double", "[1 ?]"], "line 1, column 4"),
        (&["call", "plant/s1/level:set", "999"], "InvalidParam: out of range"),
        (&["tree", "nowhere"], "`shvhub ls`"),
        (&["ls", "plant/mute", "--timeout", "0.1"], "--timeout"),
        (&["ls", "--url", &wrong_password], "refused the login"),
        (&["ls", "--url", "unix:missing.sock"], "check the URL"),
    ] {
        let message = hub.fails(arguments)?;
        assert!(message.contains(advice) && !message.contains("not-this"), "{message}");
    }
    assert!(failure(shvhub(&hub.path(""))?.arg("ls").output()?)?.contains("start `shvhub serve`"));
    Ok(())
}

#[test]
fn the_url_can_come_from_the_environment() -> Result<()> {
    let hub = Hub::start("", "")?;
    let mut command = hub.command(&["call", ".broker/currentClient:info"])?;
    let info = success(command.env("SHVHUB_URL", "unix:broker.sock?user=dev&password=dev-secret&devid=cli").output()?)?;
    assert!(info.contains(r#""mountPoint":"plant/cli""#), "{info}");
    Ok(())
}

#[test]
fn text_from_peers_stays_text_on_terminals_and_in_the_log() -> Result<()> {
    let hub = Hub::start("", "")?;
    let hostile = "\u{1b}[2J\nforged";
    hub.tcp()?.try_login(hostile, "guessed-secret", "")?;
    let _unmounted = hub.tcp()?.logged_in("root", "root-secret", &format!(r#""device":{{"deviceId":"{hostile}"}}"#))?;
    let mut device = hub.device("d")?;
    let mut ls = Process::spawn(&mut hub.command(&["ls", "plant/d"])?)?;
    let request = device.receive()?;
    device.answer(&request, &format!("[\"{hostile}\"]"))?;
    ls.wait()?;
    assert_eq!(ls.lines_with(""), [r"\u001b[2J\u000aforged"]);
    assert!(hub.succeeds(&["clients"])?.contains(r"\u001b[2J\u000aforged"));

    hub.process.wait_for_line("plant/d")?;
    assert_eq!(hub.process.lines_with("login refused: unknown user").len(), 1);
    assert_eq!(hub.process.lines_with("not mounted: the user \"root\" lacks the role").len(), 1);
    assert!(
        hub.process
            .lines_with("")
            .iter()
            .all(|line| line.starts_with('2') && !line.contains('\u{1b}') && !line.contains("secret"))
    );
    Ok(())
}

#[test]
fn call_supplies_a_user_id_when_asked_and_waits_through_delays() -> Result<()> {
    let hub = Hub::start("", "name = 'gw'")?;
    let mut device = hub.device("d")?;
    let mut call = Process::spawn(&mut hub.command(&["call", "plant/d:audit"])?)?;
    let mut request = device.receive()?;
    for body in ["3:i{1:11}", "4:0.5p0"] {
        device.send(&format!(
            "<8:{},11:{}>i{{{body}}}",
            Peer::meta(&request, 8).unwrap(),
            Peer::meta(&request, 11).unwrap()
        ))?;
        if body.starts_with('3') {
            request = device.receive()?;
        }
    }
    device.answer(&request, &Peer::meta(&request, 16).unwrap().to_string())?;
    assert!(call.wait()?.success());
    assert_eq!(call.lines_with(""), [r#""admin-socket:gw""#]);
    Ok(())
}

/// The same text as different editors save it.
fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let units = || marked.encode_utf16();
    [
        text.into(),
        marked.clone().into(),
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
    ]
}

#[test]
fn check_reads_files_as_people_save_them_and_points_at_mistakes() -> Result<()> {
    let home = TempDir::new()?;
    let check = |content: &[u8]| {
        std::fs::write(home.path().join("hub.toml"), content)?;
        anyhow::Ok(shvhub(home.path())?.args(["check", "-c", "hub.toml"]).output()?)
    };
    for content in as_saved(&config("", "user.\"zoë\".password = 'x'")) {
        assert!(success(check(&content)?)?.contains("users: dev, root, zoë"));
    }
    for content in as_saved("name = 'a'\nlisen = []") {
        assert_eq!(
            failure(check(&content)?)?,
            "shvhub: hub.toml:2: unknown key `lisen`; the nearest known key is `listen`\n"
        );
    }
    assert!(failure(check(b"\nname = '\xe9'")?)?.contains("line 2 is not UTF-8"));
    Ok(())
}

#[test]
fn convert_goes_between_all_three_formats() -> Result<()> {
    let home = TempDir::new()?;
    let convert = |arguments: &[&str], input: &[u8]| run(shvhub(home.path())?.arg("convert").args(arguments), input);
    let packed = b"\x8b\x41\x42\xff\x89\x86\x02\xc3\xa9\x88\x01\x8c\x19\x41\xff\xff\xfe";
    for cpon in as_saved("<1:2>{\"é\": [1u, 2.5]}\ntrue\n") {
        assert_eq!(convert(&["--to", "chainpack"], &cpon)?.stdout, packed);
    }
    assert_eq!(success(convert(&[], packed)?)?, "<1:2>{\"é\":[1u,2.5]}\ntrue\n");
    assert_eq!(success(convert(&["--to", "json"], packed)?)?, "{\"é\":[1,2.5]}\ntrue\n");
    assert_eq!(
        success(convert(&["--from", "json"], br#"{"a": [null, 0.5, "\u00e9"]}"#)?)?,
        "{\"a\":[null,0.5p0,\"é\"]}\n"
    );
    assert!(failure(convert(&[], &packed[..7])?)?.contains("ends inside a value"));
    assert!(failure(convert(&[], b"[1,\n }")?)?.contains("line 2, column 2"));
    Ok(())
}
