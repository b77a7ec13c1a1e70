use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::bench::{Bench, assert_error, config, device_id, plain};
use crate::auth::Admission;
use crate::config::Config;
use crate::router::{Action, Listener, Origin};

const ANN: &str = "user.ann = { password = 'pw', role = 'viewer' }";

fn reload(bench: &mut Bench, config: Config) {
    bench.router.reloaded(Ok(Arc::new(config)), false, bench.now);
    bench.act();
    bench.save_all();
}

fn session_token(bench: &mut Bench, password: &str) -> String {
    let link = bench.connect();
    bench.stored_call(link, ":login", &plain("ann", password, r#""session":true"#)).trim_matches('"').into()
}

#[test]
fn new_rights_apply_to_live_sessions_and_the_unaffected_stay() {
    let mut bench = Bench::with(ANN);
    let (ann, device, free) =
        (bench.user("ann", ""), bench.device("a"), bench.user("dev", r#""device":{"mountPoint":"free/x"}"#));
    bench.subscribe(ann, r#""plant/a/**:get:*""#);
    let mut stricter = config("user.ann = { password = 'new', role = 'device' }");
    stricter.roles.get_mut("device").unwrap().mount_points.clear();
    reload(&mut bench, stricter);
    assert_eq!((bench.closed.clone(), bench.mounts()), ([free].into(), vec!["plant/a"]));
    bench.send(device, r#"<9:"t",10:"chng">i{1:1}"#);
    assert_error(&bench.call(ann, "plant/a/t:get", "null"), 2, "");
}

#[test]
fn a_caller_that_goes_with_its_device_is_told_of_its_open_call_first() {
    let mut bench = Bench::new();
    let listener = Arc::new(Listener::new("tcp://test".into(), Admission::Credentials));
    let [device, caller] = [(); 2].map(|()| bench.router.open(Origin::new(listener.clone(), None), bench.now));
    bench.log_in(device, "dev", &device_id("a"));
    bench.log_in(caller, "root", "");
    bench.send(caller, r#"<8:5,9:"plant/a",10:"get">i{}"#);

    listener.retired.store(true, Ordering::Relaxed);
    bench.router.reloaded(Ok(Arc::new(config(""))), false, bench.now);
    let is_told =
        |action| matches!(action, Action::Close(link, last) if link == caller && last.ends_with(b"deviceLeft\xff\xff"));
    assert!(std::iter::from_fn(|| bench.router.next_action()).any(is_told));
}

#[test]
fn a_removed_user_loses_sessions_and_tokens_for_good() {
    let mut bench = Bench::with(ANN);
    let token = session_token(&mut bench, "pw");
    bench.present(&token, "");
    reload(&mut bench, config(""));
    assert_eq!(bench.closed.len(), 2);
    reload(&mut bench, config(ANN));
    assert!(!bench.accepts(&token, ""));
}

#[test]
fn users_in_the_state_come_change_and_go() {
    let mut bench = Bench::new();
    assert_eq!(bench.admin("users:add", r#"{"name":"ann","password":"one","role":"device"}"#), "null");
    for (method, param, words) in [
        ("add", r#"{"name":"ann","password":"x"}"#, "exists"),
        ("add", r#"{"name":"a;b","password":"x"}"#, "no `:`"),
        ("add", r#"{"name":"b","password":""}"#, "empty"),
        ("remove", r#""root""#, "configuration"),
    ] {
        assert_error(&bench.admin(&format!("users:{method}"), param), 3, words);
    }
    bench.restart();
    let token = session_token(&mut bench, "one");
    bench.admin("users:setPassword", r#"{"name":"ann","password":"pw"}"#);
    assert!(!bench.accepts(&token, ""));
    bench.user("ann", &device_id("a"));
    bench.admin("users:remove", r#""ann""#);
    assert!(bench.mounts().is_empty() && !bench.admin("users:list", "null").contains("ann"));
}
