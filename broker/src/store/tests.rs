use std::os::unix::fs::PermissionsExt;

use super::*;

/// One of each kind of record.
fn sample() -> Vec<Change> {
    let (text, names) = (|| "a'); DROP TABLE session; --".to_owned(), || vec!["a,\"b".to_owned(), "c".into()]);
    let enrolment = EnrolmentRecord {
        token: text(),
        roles: names(),
        uses_left: Some(3),
        from_ms: i64::MIN,
        expires_ms: 9,
        managed: true,
    };
    let device = DeviceRecord {
        roles: Some(names()),
        token_id: Some("t".into()),
        managed: true,
        proof: Some([3; 32]),
        credential: Some([4; 32]),
        line: Some("serial:x".into()),
        since_ms: 7,
    };
    vec![
        Change::Session(
            [1; 32],
            Some(SessionRecord { user: text(), password_check: [2; 32], parent: Some("p".into()), expires_ms: 5 }),
        ),
        Change::Token(
            text(),
            Some(TokenRecord { kind: "jwt".into(), user: text(), expires_ms: 6, state: TokenState::Revoked }),
        ),
        Change::Enrolment("t".into(), Some(enrolment)),
        Change::Device("barred".into(), Some(DeviceRecord::default())),
        Change::Device("d".into(), Some(device)),
        Change::User(text(), Some(UserRecord { password_hash: [b'b'; 40], roles: names() })),
        Change::DefaultAdmin(Some([b'a'; 40])),
        Change::Mark(Mark::Clock, 8),
    ]
}

fn folder_with_state() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let (store, stored) = Store::open(folder.path()).unwrap();
    assert_eq!(stored, []);
    store.apply(&sample()).unwrap();
    (folder, store.path)
}

#[test]
fn changes_come_back_from_a_private_file() {
    let (folder, file) = folder_with_state();
    let (store, stored) = Store::open(folder.path()).unwrap();
    assert_eq!(stored, sample());
    store.apply(&[Change::Session([1; 32], None)]).unwrap();
    assert_eq!(Store::open(folder.path()).unwrap().1, sample()[1..]);
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_file_that_is_emptied_or_removed_under_a_running_broker_is_not_started_afresh() {
    let (folder, file) = folder_with_state();
    let (store, _) = Store::open(folder.path()).unwrap();
    fs::write(&file, []).unwrap();
    assert!(store.apply(&sample()).is_err() && fs::read(&file).unwrap().is_empty());
    fs::remove_file(&file).unwrap();
    assert!(store.apply(&sample()).is_err() && !file.exists());
}

#[test]
fn a_batch_that_fails_changes_nothing() {
    let (folder, file) = folder_with_state();
    let fault = "CREATE TRIGGER fault BEFORE INSERT ON mark BEGIN SELECT RAISE(ABORT, 'fault'); END";
    Connection::open(file).unwrap().execute_batch(fault).unwrap();
    let (store, _) = Store::open(folder.path()).unwrap();
    assert!(store.apply(&[Change::Session([1; 32], None), Change::Mark(Mark::Horizon, 1)]).is_err());
    assert_eq!(Store::open(folder.path()).unwrap().1, sample());
}

#[test]
fn a_file_that_cannot_be_trusted_is_reported_and_left_untouched() {
    let sql = |file: &Path, statement| Connection::open(file).unwrap().execute_batch(statement).unwrap();
    let overwrite = |file: &Path, from: usize| {
        let mut bytes = fs::read(file).unwrap();
        bytes[from..from + 100].fill(0x55);
        fs::write(file, bytes).unwrap();
    };
    for cause in ["newer shvhub", "another program", "damaged or unreadable", "damaged", "is empty"] {
        let (folder, file) = folder_with_state();
        match cause {
            "newer shvhub" => sql(&file, "PRAGMA user_version = 999"),
            "another program" => sql(&file, "PRAGMA application_id = 0"),
            "is empty" => fs::write(&file, []).unwrap(),
            "damaged" => overwrite(&file, 4096),
            _ => overwrite(&file, 0),
        }
        let before = fs::read(&file).unwrap();
        let message = format!("{:#}", Store::open(folder.path()).err().unwrap());
        assert!(message.contains(cause) && message.contains(FILE_NAME), "{message}");
        assert_eq!(fs::read(&file).unwrap(), before);
    }
}
