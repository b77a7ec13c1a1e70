use core::ops::Deref;

/// A field of a [`Group`](crate::Group) that is a property. Changing it is all that it takes to
/// have it signalled: from the main loop, a method or an event.
///
/// Changes that cannot be sent yet collapse to the newest, and what changes while the device is
/// offline is signalled after the next login. It reads like the value inside.
#[derive(Clone, Debug, Default)]
pub struct Tracked<T: ?Sized> {
    pub(super) state: State,
    value: T,
}

/// What has been signalled and saved of a value.
#[derive(Clone, Debug, Default)]
pub(super) struct State {
    is_unsignalled: bool,
    is_unsaved: bool,
    /// The least interval since the last signal may still be running.
    is_resting: bool,
    has_mark: bool,
    /// The number that was signalled last, for the deadband.
    mark: u32,
    signalled_at: u32,
}

impl<T> Tracked<T> {
    /// The first value is not signalled.
    pub const fn new(value: T) -> Self {
        let state = State {
            is_unsignalled: false,
            is_unsaved: false,
            is_resting: false,
            has_mark: false,
            mark: 0,
            signalled_at: 0,
        };
        Self { state, value }
    }

    /// Stores a value. One that is equal to the present one is no change.
    pub fn set(&mut self, value: T)
    where
        T: PartialEq,
    {
        if self.value != value {
            self.update(|old| *old = value);
        }
    }

    /// Changes the value in place. That always counts as a change.
    pub fn update<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> R {
        self.state.is_unsignalled = true;
        self.state.is_unsaved = true;
        change(&mut self.value)
    }
}

impl<T> From<T> for Tracked<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized> Deref for Tracked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl State {
    /// The milliseconds until a change may be signalled, or `None` if there is none.
    pub(super) fn due_in(&mut self, least_interval: u32, now: u32) -> Option<u32> {
        let rest = least_interval.saturating_sub(now.wrapping_sub(self.signalled_at));
        self.is_resting &= rest > 0;
        self.is_unsignalled.then_some(if self.is_resting { rest } else { 0 })
    }

    pub(super) fn mark(&self) -> Option<u32> {
        self.has_mark.then_some(self.mark)
    }

    /// The next change is signalled whatever the deadband.
    pub(super) fn forget_mark(&mut self) {
        self.has_mark = false;
    }

    pub(super) fn drop_change(&mut self) {
        self.is_unsignalled = false;
    }

    pub(super) fn note_signal(&mut self, mark: u32, now: u32) {
        *self = Self { is_unsignalled: false, is_resting: true, has_mark: true, mark, signalled_at: now, ..*self };
    }

    pub(super) fn is_unsaved(&self) -> bool {
        self.is_unsaved
    }

    pub(super) fn note_saved(&mut self) {
        self.is_unsaved = false;
    }
}
