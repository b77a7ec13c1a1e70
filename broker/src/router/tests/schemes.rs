//! JWT, sealed and shared-key tokens. `tests/interop` checks their formats against other libraries.

use super::bench::{Bench, assert_error, device_id, request};
use crate::config::RevocationLists;
use crate::router::LinkId;

const OWNER: &str = "aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee";
const CONFIG: &str = r#"
    login.idleTimeout = "1d"
    user.operator = { password = "pw", role = "viewer" }
    tokens.jwt = { keys = ["the newest key, which signs tokens", "0123456789abcdef0123456789abcdef"], roles = "device" }
    tokens.sharedKey.keys = ["newer", "whateverSuitsU!"]
    [tokens.sealed]
    aesKey = "hex:000102030405060708090a0b0c0d0e0f"
    hashKey = "base64:EBESExQVFhcYGRobHB0eHw=="
    rule = [{ application = "demo", role = "root", path = "plant/{site}" }]
"#;

/// Warp 10's encoder gives these for the keys above, with these idents.
const SEALED_WRITE: [&str; 2] = [
    "boY8cYUUvFOTcBsyNSALv4L._AR3lNHbVtcAmgDPL.h2_kUL0S3FcjffqDJqlNY02GGzZyCUQ_.9hWkJijd4LT7SWnxJO71QGwn7jWfNdNJq3MzoX0GCsF",
    "7c686f17ea363de2",
];
const SEALED_READ: [&str; 2] = [
    ".BrDCHn6rI0SxbAGye9P7tpXXqDTn1hrmIHJY.aDtlM7Zr2ht4n7DapC8hvjvrLH_yunFsdxWHp23yxkVEd7Sc9cTwCtMYJoJGfFxF5286tAbjRamTvFB.",
    "2055edc67f9c34d2",
];
/// The example in Opmantek's documentation: `1487733571 operator`.
const SHARED_KEY: &str =
    "53616c7465645f5fd95eadb039692ea599441f8089daf1d7f04ab9ccf479e37fb3afda85b3044f4cde5b15844e9be616";

fn create(bench: &mut Bench, kind: &str, fields: &str) -> String {
    let defaults = match kind {
        "sealed" => format!(r#""application":"demo","owner":"{OWNER}","access":"read""#),
        _ => r#""user":"operator""#.into(),
    };
    bench.create_token(&format!(r#""kind":"{kind}",{defaults}"#), fields)
}

/// One that this broker has no record of.
fn made_elsewhere(kind: &str, fields: &str) -> String {
    create(&mut Bench::with(CONFIG), kind, fields)
}

/// The access level with which a call reaches the device, if it does.
fn level(bench: &mut Bench, caller: LinkId, device: LinkId, path: &str) -> Option<String> {
    bench.send(caller, &request(1, &format!("{path}:get"), "null"));
    bench.read(caller);
    bench.read(device).pop().map(|request| request.split("14:\"").nth(1).unwrap().split('"').next().unwrap().into())
}

#[test]
fn patterns_grant_calls_and_signals_where_they_are_found() {
    let mut bench = Bench::with(CONFIG);
    let (token, device) = (create(&mut bench, "jwt", r#""wpat":"a/valve","rpat":"^plant/a/t""#), bench.device("a"));
    let (user, _) = bench.present(&token, "");
    let levels = ["plant/a/valve/1", "plant/a/temp", "plant/a/other"].map(|path| level(&mut bench, user, device, path));
    assert_eq!(levels, [Some("wr".into()), Some("rd".into()), None]);
    bench.subscribe(user, r#""**:*:*""#);
    ["temp", "other"].into_iter().for_each(|path| bench.send(device, &format!(r#"<9:"{path}",10:"chng">i{{1:1}}"#)));
    assert!(bench.only(user).contains("plant/a/temp"));

    assert_error(&create(&mut bench, "jwt", r#""wpat":"(?=x)""#), 3, "pattern");
    assert_error(&create(&mut bench, "jwt", r#""role":"root""#), 3, "tokens.jwt.roles");
    let token = create(&mut bench, "jwt", r#""role":"device""#);
    bench.present(&token, &device_id("b"));
    assert_eq!(bench.mounts(), ["plant/a", "plant/b"]);
}

#[test]
fn sealed_tokens_are_capped_placed_narrowed_and_counted() {
    let mut bench = Bench::with(CONFIG);
    let ((writer, _), other) = (bench.present(SEALED_WRITE[0], &device_id("ignored")), bench.device("ab"));
    assert_eq!(bench.mounts(), ["plant/a", "plant/ab"]);
    assert_eq!(level(&mut bench, writer, other, "plant/ab"), None);
    let (reader, _) = bench.present(SEALED_READ[0], &device_id("ignored"));
    assert_eq!((level(&mut bench, reader, other, "plant/ab/x"), bench.mounts().len()), (Some("rd".into()), 2));
    for (selector, sees) in
        [("a", [true, false]), ("=ab", [false, true]), ("~a", [true, false]), ("~a.?", [true, true])]
    {
        let token = create(&mut bench, "sealed", &format!(r#""labels":{{"site":"{selector}"}}"#));
        let (reader, _) = bench.present(&token, "");
        let seen = [(writer, "plant/a"), (other, "plant/ab")]
            .map(|(device, path)| level(&mut bench, reader, device, path).is_some());
        assert_eq!(seen, sees, "{selector}");
    }
    for (fields, words) in [
        (r#""labels":{"floor":"1"}"#, "`floor` has no place"),
        (r#""labels":{"site":"~x)|(.*"}"#, "pattern"),
        (r#""access":"write","labels":{"site":"../x"}"#, "label `site`"),
        (r#""application":"other""#, "no rule"),
    ] {
        assert_error(&create(&mut bench, "sealed", fields), 3, words);
    }

    let token = create(&mut bench, "sealed", r#""attributes":{"shv.subscriptions":"1"}"#);
    let (limited, _) = bench.present(&token, "");
    assert_eq!(bench.subscribe(limited, r#""a:*:*""#), "true");
    assert_error(&bench.subscribe(limited, r#""b:*:*""#), 8, "too many");
    let while_connected = bench.admin("tokens:traffic", "null");
    assert!(
        while_connected.contains(&format!(r#""messagesIn":12,"messagesOut":17,"owner":"{OWNER}""#)),
        "{while_connected}"
    );
    bench.disconnect(limited);
    assert_eq!(bench.admin("tokens:traffic", "null"), while_connected);
}

#[test]
fn revocation_lists_end_sessions_by_ident_and_by_application() {
    let mut bench = Bench::with(CONFIG);
    let [writer, reader] = [SEALED_WRITE, SEALED_READ].map(|[token, _]| bench.present(token, "").0);
    let mut lists = RevocationLists { idents: [SEALED_WRITE[1].into()].into(), ..Default::default() };
    bench.router.set_revocation_lists(lists.clone(), bench.now);
    assert!(!bench.accepts(SEALED_WRITE[0], "") && bench.closed.contains(&writer) && !bench.closed.contains(&reader));
    assert!(bench.admin("tokens:inspect", &format!("{:?}", SEALED_READ[0])).contains(SEALED_READ[1]));
    lists.applications.insert("demo".into());
    bench.router.set_revocation_lists(lists, bench.now);
    assert!(!bench.accepts(SEALED_READ[0], "") && bench.closed.contains(&reader));
}

#[test]
fn a_shared_key_token_is_good_for_five_minutes_and_its_session_goes_on() {
    let mut bench = Bench::with(CONFIG);
    bench.now.wall_ms = 1_487_733_571_000 - 61_000;
    bench.restart();
    assert!(!bench.accepts(SHARED_KEY, ""));
    bench.now.wall_ms = 1_700_000_000_000;
    let token = made_elsewhere("shared-key", "");
    let (link, session) = bench.present(&token, r#""session":true"#);
    bench.pass(300.0);
    assert!(bench.accepts(&token, ""));
    bench.pass(1.0);
    assert!(!bench.accepts(&token, "") && bench.accepts(&session, "") && !bench.closed.contains(&link));
    for (token, words) in [(SHARED_KEY, "too old"), (&SHARED_KEY.replace("e616", "e617"), "invalid")] {
        assert!(bench.admin("tokens:inspect", &format!("{token:?}")).contains(words));
    }
}

#[test]
fn revoking_works_for_every_kind_and_spelling_and_takes_room_once() {
    for kind in ["jwt", "sealed", "shared-key"] {
        let (mut bench, token) = (Bench::with(CONFIG), made_elsewhere(kind, ""));
        let ((session, _), unauthenticated) = (bench.present(&token, ""), bench.connect());
        assert_eq!(bench.stored_call(unauthenticated, ":revokeToken", &format!("{token:?}")), "null");
        assert!(bench.closed.contains(&session));
        bench.restart();
        let stem = &token[..token.len() - 1];
        let other_endings = ('0'..='z')
            .filter(char::is_ascii_alphanumeric)
            .flat_map(|last| [format!("{stem}{last}"), format!("{token}{last}")]);
        let unauthenticated = bench.connect();
        for spelling in other_endings.chain([token.to_uppercase(), format!("{token}="), format!(" {token}")]) {
            assert!(!bench.accepts(&spelling, ""), "{spelling}");
            assert_eq!(bench.call(unauthenticated, ":revokeToken", &format!("{spelling:?}")), "null");
            assert!(bench.saving.is_none());
        }
    }
}

#[test]
fn outliving_a_token_ends_its_session_and_no_clock_revives_it() {
    for kind in ["jwt", "sealed"] {
        let (mut bench, token) = (Bench::with(CONFIG), made_elsewhere(kind, r#""lifetime":60"#));
        let (link, again) = bench.present(&token, r#""session":true"#);
        bench.pass(59.0);
        assert!(again == token && !bench.closed.contains(&link));
        bench.pass(1.2);
        assert!(bench.closed.contains(&link));
        bench.step_clock(-1.0);
        bench.restart();
        assert!(!bench.accepts(&token, ""));

        let (lasting, unseen) =
            (made_elsewhere(kind, r#""lifetime":9999999"#), made_elsewhere(kind, r#""lifetime":30"#));
        bench.step_clock(9000.0);
        assert!(!bench.accepts(&lasting, ""));
        bench.step_clock(-8999.0);
        bench.now.wall_ms = 0;
        bench.restart();
        assert!(
            bench.accepts(&lasting, "") && !bench.accepts(&unseen, ""),
            "with the clock unset, the stored time counts"
        );
    }
}

#[test]
fn a_full_table_drops_only_what_has_expired_and_still_refuses_that() {
    let mut bench = Bench::with(&format!("limits.tokens = 1\n{CONFIG}"));
    let [short, long] = [60, 6000].map(|seconds| made_elsewhere("jwt", &format!(r#""lifetime":{seconds}"#)));
    let revoke = |bench: &mut Bench, token: &str| {
        let link = bench.connect();
        bench.stored_call(link, ":revokeToken", &format!("{token:?}"))
    };
    assert_eq!(revoke(&mut bench, &short), "null");
    assert_error(&revoke(&mut bench, &long), 8, "limits.tokens");
    bench.pass(61.0);
    assert_eq!(revoke(&mut bench, &long), "null");
    bench.step_clock(-1.0);
    bench.restart();
    assert!(!bench.accepts(&short, "") && !bench.accepts(&long, ""));
}

#[test]
fn a_user_who_fills_the_table_keeps_no_other_from_revoking() {
    let mut bench = Bench::with(&format!("limits.tokens = 3\n{CONFIG}"));
    let mut revoke = |number: usize, user: &str| {
        let token = made_elsewhere("jwt", &format!(r#""user":"{user}","lifetime":{}"#, 6000 + number));
        let link = bench.connect();
        bench.stored_call(link, ":revokeToken", &format!("{token:?}")) == "null"
    };
    let users = ["hog", "hog", "hog", "hog", "b", "c", "d", "e"].into_iter().enumerate();
    let outcomes = Vec::from_iter(users.map(|(number, user)| revoke(number, user)));
    assert_eq!(outcomes, [true, true, true, false, true, true, true, false]);
}

#[test]
fn a_token_finds_its_way_down_to_its_subtree_and_sees_nothing_beside_it() {
    let mut bench = Bench::with(CONFIG);
    let _devices = ["north", "south", "pump"].map(|id| bench.device(id));
    for (kind, fields) in [("jwt", r#""rpat":"^plant/north/""#), ("sealed", r#""labels":{"site":"north"}"#)] {
        let token = create(&mut bench, kind, fields);
        let (link, _) = bench.present(&token, "");
        assert_eq!(bench.call(link, "plant:ls", "null"), r#"["north"]"#);
        assert_eq!(bench.call(link, "plant:ls", r#""south""#), "false");
        for target in ["pumps:ls", "plant/south:ls", "plant:get"] {
            assert_error(&bench.call(link, target, "null"), 2, "");
        }
    }
}

#[test]
fn a_scheme_works_and_shows_only_on_its_listeners() {
    let mut bench = Bench::with(&format!("{CONFIG}\nlisteners = 'serial:/dev/test'"));
    let (socket, line) = (bench.connect(), bench.line());
    assert!(bench.call(socket, ":workflows", "null").ends_with(r#""TOKEN",{"type":"jwt"},{"type":"shared-key"}]"#));
    assert!(bench.call(line, ":workflows", "null").contains("sealed") && !bench.accepts(SEALED_READ[0], ""));
    assert_eq!(bench.call(line, ":login", &super::bench::token_login(SEALED_READ[0], "")), "null");
}

#[test]
fn a_session_token_for_a_shared_key_token_shares_its_listeners_and_its_end() {
    let mut bench = Bench::with(&format!("tokens.sharedKey.listeners = 'tcp://test'\n{CONFIG}"));
    let token = made_elsewhere("shared-key", "");
    let ((_, session), line) = (bench.present(&token, r#""session":true"#), bench.line());
    assert_error(&bench.call(line, ":login", &super::bench::token_login(&session, "")), 8, "");
    assert!(bench.accepts(&session, ""));
    bench.admin("tokens:revoke", &format!("{token:?}"));
    assert!(!bench.accepts(&session, ""));
}

#[test]
fn a_token_in_use_is_revoked_by_its_id_and_none_passes_without_any_idea_of_the_time() {
    let mut bench = Bench::with(CONFIG);
    bench.present(SEALED_READ[0], "");
    assert_eq!(bench.admin("tokens:revoke", &format!("{:?}", SEALED_READ[1])), "true");
    assert!(!bench.accepts(SEALED_READ[0], ""));
    (bench.now.wall_ms, bench.disk) = (0, Vec::new());
    bench.restart();
    assert_error(&bench.present(SEALED_WRITE[0], "").1, 8, "clock is not set");
}
