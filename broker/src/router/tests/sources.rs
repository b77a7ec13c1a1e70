//! A right ends with its source, for good, and a wrong clock ends none.

use std::sync::Arc;

use super::bench::{Bench, assert_error, config, device_id, outcome, plain, request};

const WITH_TOKEN: &str = r#""session":true"#;

fn with_ann(more_config: &str) -> Bench {
    let mut bench = Bench::with(more_config);
    assert_eq!(bench.admin("users:add", r#"{"name":"ann","password":"pw","role":"device"}"#), "null");
    bench
}

fn session_token(bench: &mut Bench, user: &str) -> String {
    let link = bench.connect();
    bench.stored_call(link, ":login", &plain(user, "pw", WITH_TOKEN)).trim_matches('"').into()
}

fn reload(bench: &mut Bench, more_config: &str) {
    bench.router.reloaded(Ok(Arc::new(config(more_config))), false, bench.now);
    bench.act();
    bench.save_all();
}

#[test]
fn a_withdrawal_that_the_disk_refused_is_written_by_a_repeat_by_time_or_at_the_end() {
    for method in ["tokens:revoke", "users:remove"] {
        for ending in ["repeat", "time", "shut down"] {
            let mut bench = with_ann("");
            let token = session_token(&mut bench, "ann");
            let param = format!("{:?}", if method == "users:remove" { "ann" } else { &token });
            bench.is_disk_full = true;
            (0..2).for_each(|_| assert_error(&bench.admin(method, &param), 8, "cannot store"));

            bench.is_disk_full = false;
            match ending {
                "repeat" => assert!(["true", "null"].contains(&&*bench.admin(method, &param))),
                "time" => bench.pass(31.0),
                _ => bench.router.shut_down(bench.now),
            }
            bench.act();
            bench.save_all();
            bench.restart();
            assert!(!bench.accepts(&token, ""), "{method}, {ending}");
        }
    }
}

#[test]
fn a_login_that_waits_while_its_password_changes_is_refused() {
    let mut bench = with_ann("");
    bench.user("ann", &device_id("a"));
    let late = bench.connect();
    bench.send(late, &request(1, ":login", &plain("ann", "pw", &format!("{WITH_TOKEN},{}", device_id("a")))));
    bench.admin("users:setPassword", r#"{"name":"ann","password":"new"}"#);
    bench.pass(2.1);
    assert_error(&outcome(&bench.only(late)), 8, "invalid credentials");
    assert_eq!(bench.admin("tokens:list", "null"), "[]");
}

#[test]
fn a_session_gets_nothing_of_another_user_with_its_name() {
    for (configured, stays) in [
        ("password = 'other', role = 'root'", false),
        ("password = 'other', role = 'device'", false),
        ("password = 'pw', role = 'root'", true),
    ] {
        let mut bench = with_ann("");
        let ann = bench.user("ann", "");
        reload(&mut bench, &format!("user.ann = {{ {configured} }}"));
        assert_eq!(!bench.closed.contains(&ann), stays, "{configured}");
    }

    // The other way round: the stored user was hidden, and comes to light.
    let mut bench = with_ann("");
    reload(&mut bench, "user.ann.password = 'other'");
    let ann = bench.connect();
    assert_eq!(bench.call(ann, ":login", &plain("ann", "other", "")), "null");
    reload(&mut bench, "");
    assert!(bench.closed.contains(&ann));
}

#[test]
fn a_user_that_was_gone_at_a_start_comes_back_without_its_tokens() {
    let ann = "user.ann.password = 'pw'";
    let mut bench = Bench::with(ann);
    let token = session_token(&mut bench, "ann");
    for more_config in ["", ann] {
        bench.restart_with(Arc::new(config(more_config)));
        bench.save_all();
    }
    assert!(!bench.accepts(&token, ""));
}

#[cfg(feature = "shared-key")]
#[test]
fn a_session_token_ends_with_the_shared_key_that_it_was_given_for() {
    let mut bench = Bench::with("tokens.sharedKey.keys = 'first'");
    let made = bench.create_token(r#""kind":"shared-key","user":"root""#, "");
    let (_, token) = bench.present(&made, WITH_TOKEN);
    let (open, _) = bench.present(&token, "");
    for (keys, is_valid) in [("['second', 'first']", true), ("'second'", false), ("'first'", false)] {
        reload(&mut bench, &format!("tokens.sharedKey.keys = {keys}"));
        assert_eq!((bench.accepts(&token, ""), !bench.closed.contains(&open)), (is_valid, is_valid), "{keys}");
    }
}

#[test]
fn a_step_that_is_taken_back_ends_nothing_even_across_a_restart() {
    for (days, restarts) in [(90.0, false), (90.0, true), (31.0, true)] {
        let mut bench = Bench::new();
        let token = session_token(&mut bench, "root");
        bench.create_token(r#""kind":"enrol","role":"device","managed":true,"validTo":d"2023-12-01""#, "");
        let listed = bench.admin("tokens:list", "null");

        bench.step_clock(days);
        if restarts {
            bench.restart();
        }
        bench.pass(23.0 * 3600.0);
        assert!(!bench.accepts(&token, ""));
        bench.step_clock(-days);
        bench.restart();
        assert!(bench.accepts(&token, ""));
        assert_eq!(bench.admin("tokens:list", "null"), listed);
    }
}

#[test]
fn a_token_that_is_given_under_a_wrong_clock_lasts_its_usual_time() {
    for (days, is_disk_full) in [(90.0, false), (-90.0, false), (90.0, true), (-90.0, true)] {
        let mut bench = Bench::with("login.sessionLifetime = '1h'");
        bench.step_clock(days);
        let token = session_token(&mut bench, "root");
        bench.is_disk_full = is_disk_full;
        bench.step_clock(-days);
        assert!(bench.accepts(&token, ""));
        bench.pass(3600.0);
        assert!(!bench.accepts(&token, ""));
    }
}

#[test]
fn metrics_need_no_right_that_reaches_a_device() {
    let rules = "['.broker:counters', '.broker:lines', '.broker/tokens:traffic']";
    let mut bench = Bench::with(&format!("user.m = {{ password = 'pw', role = 'm' }}\nrole.m.access.ssrv = {rules}"));
    bench.device("a");
    let scraper = bench.user("m", "");
    for target in [".broker:counters", ".broker:lines", ".broker/tokens:traffic"] {
        assert!(!bench.call(scraper, target, "null").starts_with("error"));
    }
    for target in [".broker/client/1:ls", "plant/a:ls", ".broker:disconnectClient"] {
        assert_error(&bench.call(scraper, target, "1"), 2, "");
    }
}
