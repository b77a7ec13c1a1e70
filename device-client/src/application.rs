use crate::chainpack::Raw;
use crate::{CallError, Error, Outgoing, RemoteError, Tree};

/// The firmware's state, and what it shows of it on the network.
pub trait Application: Sized + 'static {
    /// The result of `.app:name`.
    const NAME: &'static str;
    /// The result of `.app:version`.
    const VERSION: &'static str;
    /// Every node but `.app`. Being a constant, it lives in flash.
    const TREE: Tree<Self>;

    /// For the C library: a device without room for subscriptions leaves out the code that hears signals.
    #[doc(hidden)]
    const SHV_SIGNALS_NEED_SLOTS: bool = false;

    /// Hears what happens on the link.
    fn event(&mut self, event: Event<'_>) {
        let _ = event;
    }

    /// The token last given to [`keep_token`](Self::keep_token), also after a reboot. It is tried
    /// before the configured credentials.
    fn token(&self) -> Option<&[u8]> {
        None
    }

    /// Stores a token that the broker issued; see [`Login::session`](crate::Login::session).
    /// Called only when it differs from [`token`](Self::token), so it may write to flash.
    fn keep_token(&mut self, token: &[u8]) {
        let _ = token;
    }

    /// Like [`keep_token`](Self::keep_token), for storage that can fail; implement one of the two.
    /// An error comes back as [`Event::TokenNotKept`].
    fn try_keep_token(&mut self, token: &[u8]) -> Result<(), Error> {
        self.keep_token(token);
        Ok(())
    }

    /// Where handlers and events queue their calls, signals and replies.
    fn outgoing(&mut self) -> Option<&mut Outgoing> {
        None
    }

    /// The name and the version, for the C library, where they are no constants.
    #[doc(hidden)]
    fn shv_identity(&self) -> (&str, &str) {
        (Self::NAME, Self::VERSION)
    }
}

/// Names a call that the device made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct CallId(pub(crate) u32);

/// Names a call to the device that will be answered later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Ticket(pub(crate) u32);

/// Something that the application may want to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The device has logged in.
    Online,
    /// The session has ended. The device will log in again by itself.
    Offline,
    /// The broker refused the login. The device will try again by itself.
    LoginRefused(RemoteError<'a>),
    /// The login does not fit into the transmit buffer, so it was not sent.
    LoginTooLarge,
    /// The broker's answer to the login does not fit into the receive buffer.
    LoginAnswerTooLarge,
    /// The main loop comes round too seldom to answer on an RS-485 bus. Make it faster, or raise
    /// the broker's `answerTime`. This comes once each time that the loop becomes too slow.
    LoopTooSlow {
        /// How long the loop took last time.
        loop_millis: u32,
        /// What it has to stay below.
        answer_millis: u32,
    },
    /// A call that the device made has ended. This comes exactly once for each.
    Response(CallId, Result<Raw<'a>, CallError<'a>>),
    /// A signal that the device is subscribed to.
    Signal {
        /// Where it comes from, in the broker's tree.
        path: &'a str,
        /// The method that it belongs to, usually `get`.
        source: &'a str,
        /// Its name, usually `chng`.
        name: &'a str,
        /// What it carries.
        value: Raw<'a>,
    },
    /// The broker refused this subscription, and the device has dropped it.
    SubscriptionRefused(&'a str),
    /// Nobody waits for this answer any more: the caller aborted, or the session ended.
    Aborted(Ticket),
    /// A signal was dropped, since it is larger than the transmit buffer. This has the property's
    /// path, or in a group its name. It is empty for a signal from an [`Outgoing`].
    SignalTooLarge(&'a str),
    /// [`Device::changed`](crate::Device::changed) or [`update`](crate::Device::update) was given
    /// this path, at which the tree has no entry that signals.
    NoSuchProperty(&'a str),
    /// The token could not be stored. The session goes on, and the next login asks for a token again.
    TokenNotKept(Error),
}
