use shvhub_protocol::login::enrolment_proof;

use super::bench::{Bench, assert_error, device_id, outcome, request, token_login};

fn create(bench: &mut Bench, fields: &str) -> String {
    bench.create_token(r#""kind":"enrol","role":"device""#, fields)
}

fn proof(token: &str, device: &str) -> String {
    String::from_utf8(enrolment_proof(token.as_bytes(), device).into()).unwrap()
}

fn enrols(bench: &mut Bench, token: &str, device: &str) -> bool {
    bench.accepts(&proof(token, device), &device_id(device))
}

/// The bench starts at 2023-11-14T22:13:20.
const FOR_A_DAY: &str = r#""validTo":d"2023-11-16""#;

#[test]
fn each_device_takes_one_use_and_is_remembered_beyond_an_unmanaged_token() {
    let mut bench = Bench::new();
    let token = create(&mut bench, &format!(r#""count":2,{FOR_A_DAY}"#));
    assert!(!bench.accepts(&token, &device_id("a")), "the token itself is no proof");
    assert!(!bench.accepts(&proof(&token, "a"), &device_id("b")));
    assert_eq!(["a", "a", "b", "c"].map(|device| enrols(&mut bench, &token, device)), [true, true, true, false]);
    bench.pass_days(2.0);
    bench.restart();
    assert_eq!(bench.admin("tokens:list", "null"), "[]");
    bench.present(&proof(&token, "a"), &device_id("a"));
    assert!(bench.saving.is_none() && bench.mounts() == ["plant/a"]);

    assert_eq!(bench.admin("devices:forget", r#""a""#), "true");
    assert!(bench.mounts().is_empty() && !enrols(&mut bench, &token, "a") && enrols(&mut bench, &token, "b"));
}

#[test]
fn the_last_use_goes_to_one_device_and_comes_back_if_the_disk_fails() {
    let mut bench = Bench::new();
    let token = create(&mut bench, r#""count":1"#);
    let [first, second] = ["a", "b"].map(|device| {
        let link = bench.connect();
        bench.send(link, &request(1, ":login", &token_login(&proof(&token, device), &device_id(device))));
        link
    });
    assert!(bench.read(first).is_empty());
    assert_error(&outcome(&bench.only(second)), 8, "invalid credentials");
    bench.finish_saving(Err("disk full"));
    assert_error(&outcome(&bench.only(first)), 8, "disk full");
    assert!(enrols(&mut bench, &token, "b") && !enrols(&mut bench, &token, "a"));
}

#[test]
fn a_credential_once_used_shuts_out_the_shared_token() {
    let mut bench = Bench::new();
    let (token, other) = (create(&mut bench, ""), create(&mut bench, ""));
    let [lost, credential] = [(); 2].map(|()| {
        let (link, credential) = bench.present(&proof(&token, "a"), &format!(r#""session":true,{}"#, device_id("a")));
        bench.disconnect(link);
        credential
    });
    assert!(!bench.accepts(&lost, &device_id("a")) && !bench.accepts(&credential, &device_id("b")));
    assert!(enrols(&mut bench, &token, "a") && !enrols(&mut bench, &other, "a"));
    assert!(bench.accepts(&credential, &device_id("a")));
    bench.step_clock(100.0);
    bench.restart();
    assert!(!enrols(&mut bench, &token, "a"));
    assert_eq!(bench.present(&credential, r#""session":true"#).1, credential);
    assert_eq!(bench.mounts(), ["plant/a"]);

    let link = bench.connect();
    bench.stored_call(link, ":revokeToken", &format!("{credential:?}"));
    assert!(bench.mounts().is_empty() && !bench.accepts(&credential, "") && !enrols(&mut bench, &token, "a"));
}

#[test]
fn revoking_a_credential_by_its_id_bars_the_device_even_before_its_first_use() {
    let mut bench = Bench::new();
    let token = create(&mut bench, "");
    let (_, credential) = bench.present(&proof(&token, "a"), &format!(r#""session":true,{}"#, device_id("a")));
    let facts: shvhub_chainpack::Value = bench.admin("tokens:inspect", &format!("{credential:?}")).parse().unwrap();
    assert_eq!(bench.admin("tokens:revoke", &facts.field("id").unwrap().to_string()), "true");
    assert!(bench.mounts().is_empty() && !bench.accepts(&credential, "") && !enrols(&mut bench, &token, "a"));
    assert_error(&bench.admin("tokens:revoke", r#""0123456789abcdef""#), 8, "give the token itself");
}

#[test]
fn quiet_months_count_after_a_start_with_the_clock_unset() {
    let mut bench = Bench::new();
    let token = create(&mut bench, r#""validFrom":d"2024-01-01","validTo":d"2025-01-01""#);
    bench.step_clock(60.0);
    bench.pass_days(1.1);
    bench.now.wall_ms = 0;
    bench.restart();
    assert!(enrols(&mut bench, &token, "a"));
}

#[test]
fn a_managed_token_takes_its_devices_with_it() {
    for by_revocation in [true, false] {
        let mut bench = Bench::with("login.idleTimeout = '9d'\nlogin.maxIdleTimeout = '9d'");
        let token = create(&mut bench, &format!(r#""managed":true,{FOR_A_DAY}"#));
        let (_, credential) = bench.present(&proof(&token, "a"), &format!(r#""session":true,{}"#, device_id("a")));
        let unauthenticated = bench.connect();
        bench.stored_call(unauthenticated, ":revokeToken", &format!("{:?}", &token[..16]));
        assert_eq!(bench.mounts(), ["plant/a"], "an ID is no secret, and revokes nothing");
        match by_revocation {
            true => assert_eq!(bench.admin("tokens:revoke", &format!("{:?}", &token[..16])), "true"),
            false => {
                bench.pass_days(2.0);
                bench.step_clock(-2.0);
            }
        }
        assert!(bench.mounts().is_empty());
        bench.restart();
        assert_eq!(bench.admin("devices:list", "null"), "[]");
        assert!(!bench.accepts(&credential, &device_id("a")) && !enrols(&mut bench, &token, "a"));
    }
}

#[test]
fn a_leap_of_the_clock_is_final_only_when_it_has_lasted() {
    let mut bench = Bench::new();
    let token = create(&mut bench, r#""managed":true,"validTo":d"2024-01-01""#);
    assert!(enrols(&mut bench, &token, "a"));
    bench.step_clock(7000.0);
    bench.restart();
    assert!(!enrols(&mut bench, &token, "a"));
    bench.step_clock(-7000.0);
    assert!(enrols(&mut bench, &token, "a") && enrols(&mut bench, &token, "b"));

    bench.step_clock(7000.0);
    bench.pass(25.0 * 3600.0);
    bench.step_clock(-7000.0);
    assert!(!enrols(&mut bench, &token, "a"));
}

#[test]
fn a_token_waits_for_its_start_and_shows_in_workflows() {
    let mut bench = Bench::new();
    let token = create(&mut bench, r#""validFrom":d"2023-11-16""#);
    let link = bench.connect();
    assert_eq!(bench.call(link, ":workflows", "null"), r#"["PLAIN","SHA1","TOKEN",{"type":"enrol"}]"#);
    assert!(!enrols(&mut bench, &token, "a"));
    assert!(bench.admin("tokens:inspect", &format!("{token:?}")).contains("not valid yet"));
    bench.step_clock(2.0);
    assert!(enrols(&mut bench, &token, "a"));
}

#[test]
fn creating_takes_the_highest_level_and_a_correct_order() {
    let mut bench = Bench::with("user.op = { password = 'pw', role = 'op' }\nrole.op.access.ssrv = '**:*'");
    let operator = bench.user("op", "");
    assert_error(&bench.call(operator, ".broker/tokens:create", r#"{"kind":"enrol","role":"root"}"#), 2, "");
    assert_eq!(bench.call(operator, ".broker/tokens:list", "null"), "[]");
    for (fields, words) in [(r#""cuont":1"#, "`count`"), (r#""count":0"#, "from 1"), (r#""role":"devcie""#, "`device`")]
    {
        assert_error(&create(&mut bench, fields), 3, words);
    }
}
