//! Records as SQL.

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, Result, Row, ToSql, params};

use super::records::{Change, DeviceRecord, EnrolmentRecord, Mark, SessionRecord, TokenRecord, TokenState, UserRecord};

/// Step N takes the schema from version N to N + 1. A released step never changes.
pub(super) const MIGRATIONS: &[&str] = &[
    "
    CREATE TABLE session (
        id BLOB PRIMARY KEY, user TEXT NOT NULL, password_check BLOB NOT NULL, parent TEXT, expires_ms INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE token (
        id TEXT PRIMARY KEY, kind TEXT NOT NULL, user TEXT NOT NULL, expires_ms INTEGER NOT NULL, state TEXT NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE enrolment (
        id TEXT PRIMARY KEY, token TEXT NOT NULL, roles TEXT NOT NULL, uses_left INTEGER,
        from_ms INTEGER NOT NULL, expires_ms INTEGER NOT NULL, managed INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE device (
        id TEXT PRIMARY KEY, roles TEXT, token_id TEXT, managed INTEGER NOT NULL,
        proof BLOB, credential BLOB, line TEXT, since_ms INTEGER NOT NULL
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE user (id TEXT PRIMARY KEY, password_sha1 BLOB NOT NULL, roles TEXT NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE default_admin (id INTEGER PRIMARY KEY CHECK (id = 1), password_sha1 BLOB NOT NULL) STRICT;
    CREATE TABLE mark (id TEXT PRIMARY KEY, at_ms INTEGER NOT NULL) STRICT, WITHOUT ROWID;
",
    "
    CREATE TABLE fleet (mount_point TEXT PRIMARY KEY, facts BLOB NOT NULL) STRICT, WITHOUT ROWID;
",
];

/// Stores an enum as words.
macro_rules! words {
    ($type:ty: $($variant:ident $word:literal),*) => {
        impl $type {
            fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }

        impl FromSql for $type {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                match value.as_str()? { $($word => Ok(Self::$variant),)* _ => Err(FromSqlError::InvalidType) }
            }
        }
    };
}

words!(TokenState: Valid "valid", Revoked "revoked", Expired "expired");
words!(Mark: Clock "clock", Horizon "horizon");

/// Names, stored as a JSON array.
struct Names(Vec<String>);

impl FromSql for Names {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map(Self).map_err(FromSqlError::other)
    }
}

fn json(names: &[String]) -> String {
    serde_json::Value::from(names).to_string()
}

type ReadRow = fn(&Row<'_>) -> Result<Change>;

const TABLES: [(&str, ReadRow); 7] = [
    ("session", |row| {
        let (id, user, password_check, parent, expires_ms) = row.try_into()?;
        Ok(Change::Session(id, Some(SessionRecord { user, password_check, parent, expires_ms })))
    }),
    ("token", |row| {
        let (id, kind, user, expires_ms, state) = row.try_into()?;
        Ok(Change::Token(id, Some(TokenRecord { kind, user, expires_ms, state })))
    }),
    ("enrolment", |row| {
        let (id, token, Names(roles), uses_left, from_ms, expires_ms, managed) = row.try_into()?;
        Ok(Change::Enrolment(id, Some(EnrolmentRecord { token, roles, uses_left, from_ms, expires_ms, managed })))
    }),
    ("device", |row| {
        let (id, roles, token_id, managed, proof, credential, line, since_ms) = row.try_into()?;
        let roles = Option::map(roles, |Names(roles)| roles);
        Ok(Change::Device(id, Some(DeviceRecord { roles, token_id, managed, proof, credential, line, since_ms })))
    }),
    ("user", |row| {
        let (name, password_hash, Names(roles)) = row.try_into()?;
        Ok(Change::User(name, Some(UserRecord { password_hash, roles })))
    }),
    ("default_admin", |row| Ok(Change::DefaultAdmin(Some(row.get(1)?)))),
    ("mark", |row| Ok(Change::Mark(row.get(0)?, row.get(1)?))),
];

/// The changes that would fill an empty store.
pub(super) fn read(connection: &Connection) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    for (table, read_row) in TABLES {
        for change in connection.prepare(&format!("SELECT * FROM {table}"))?.query_map([], read_row)? {
            changes.push(change?);
        }
    }
    Ok(changes)
}

pub(super) fn write(connection: &Connection, change: &Change) -> Result<usize> {
    let put = |table, values: &[&dyn ToSql]| {
        connection.execute(&format!("REPLACE INTO {table} VALUES ({})", vec!["?"; values.len()].join(",")), values)
    };
    let remove = |table, id: &dyn ToSql| connection.execute(&format!("DELETE FROM {table} WHERE id = ?"), [id]);
    match change {
        Change::Session(id, Some(it)) => {
            put("session", params![id, it.user, it.password_check, it.parent, it.expires_ms])
        }
        Change::Token(id, Some(it)) => put("token", params![id, it.kind, it.user, it.expires_ms, it.state.word()]),
        Change::Enrolment(id, Some(it)) => put(
            "enrolment",
            params![id, it.token, json(&it.roles), it.uses_left, it.from_ms, it.expires_ms, it.managed],
        ),
        Change::Device(id, Some(it)) => {
            let roles = it.roles.as_deref().map(json);
            put("device", params![id, roles, it.token_id, it.managed, it.proof, it.credential, it.line, it.since_ms])
        }
        Change::User(name, Some(it)) => put("user", params![name, it.password_hash, json(&it.roles)]),
        Change::DefaultAdmin(Some(hash)) => put("default_admin", params![1, hash]),
        Change::Mark(mark, at_ms) => put("mark", params![mark.word(), at_ms]),
        Change::Session(id, None) => remove("session", id),
        Change::Token(id, None) => remove("token", id),
        Change::Enrolment(id, None) => remove("enrolment", id),
        Change::Device(id, None) => remove("device", id),
        Change::User(name, None) => remove("user", name),
        Change::DefaultAdmin(None) => remove("default_admin", &1),
    }
}
