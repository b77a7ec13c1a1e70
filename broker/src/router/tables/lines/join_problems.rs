//! Why the device on a line, or at a place on a bus, is not logged in and mounted.

/// A `hello` that is repeated once can be a lost answer.
const TOO_MANY_HELLOS: u32 = 3;
/// Some of the text is the peer's, such as its user's name.
const LONGEST_TEXT: usize = 400;

#[derive(Default)]
pub(in crate::router) struct JoinProblems {
    hellos_without_login: u32,
    latest: Option<String>,
}

impl JoinProblems {
    pub(in crate::router) fn on_hello(&mut self) {
        self.hellos_without_login = self.hellos_without_login.saturating_add(1);
    }

    pub(in crate::router) fn on_login(&mut self) {
        self.hellos_without_login = 0;
    }

    /// `None` says that all is well.
    pub(in crate::router) fn set(&mut self, problem: Option<&str>) {
        self.latest = problem.map(|text| text[..text.floor_char_boundary(LONGEST_TEXT)].into());
    }

    pub(in crate::router) fn is_known(&self) -> bool {
        self.latest.is_some()
    }

    pub(in crate::router) fn describe(&self) -> Option<&str> {
        if self.hellos_without_login >= TOO_MANY_HELLOS {
            return Some(
                "the device says hello and never logs in: its login does not fit its transmit buffer, or it does not hear the broker",
            );
        }
        self.latest.as_deref()
    }
}
