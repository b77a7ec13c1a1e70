//! Paths as subjects.

use crate::pattern;
use crate::services::bridge::push_escaped;

/// `shv.NAME.KIND`, followed by the names of `path`.
pub(super) fn subject(gateway: &str, kind: &str, path: &str) -> String {
    let mut subject = String::from("shv");
    extend_subject(&mut subject, [gateway, kind]);
    extend_subject(&mut subject, pattern::segments(path));
    subject
}

pub(super) fn extend_subject<'a>(subject: &mut String, names: impl IntoIterator<Item = &'a str>) {
    for name in names {
        subject.push('.');
        push_escaped(subject, name, |letter| matches!(letter, '.' | '*' | '>') || letter.is_whitespace());
    }
}

#[test]
fn a_name_is_one_token_whatever_it_holds() {
    assert_eq!(subject("g.w", "signal", "a b/*/>/%2A/.app"), "shv.g%2Ew.signal.a%20b.%2A.%3E.%252A.%2Eapp");
}
