//! Subtrees that are declared once, and whose values signal their own changes.

mod field;
mod mount;
mod signals;
mod tracked;
mod trail;

pub use field::{Field, Place};
pub use mount::Mount;
pub use signals::Signals;
pub use tracked::Tracked;
pub use trail::Trail;

use crate::{Call, Error, File, Method, Node, Storage};

/// A struct whose fields are a subtree. Derive it with the feature `derive`, and put it into the
/// device's tree with [`Mount`].
///
/// Each field that is a [`Tracked`] becomes a property, named in lower camel case. Other fields
/// stay private, unless they are marked as groups themselves.
///
/// ```
/// use shvhub_device::{Access, Application, Error, Fixed, Group, Method, Mount, Tracked, Tree};
///
/// #[derive(Default, Group)]
/// #[shv(node = Method::new("", "trip", Access::COMMAND, Self::trip))]
/// struct Channel {
///     #[shv(unit = "A", deadband = 0.05, interval_ms = 500)]
///     current: Tracked<Fixed<2>>,
///     #[shv(settable, keep, range = 1..=63, unit = "A")]
///     limit: Tracked<u8>,
///     tripped: Tracked<bool>,
/// }
///
/// impl Channel {
///     fn trip(&mut self, (): ()) -> Result<(), Error> {
///         self.tripped.set(true);
///         Ok(())
///     }
/// }
///
/// struct Panel([Channel; 40]);
///
/// impl Application for Panel {
///     const NAME: &str = "panel";
///     const VERSION: &str = "1.0.0";
///     const TREE: Tree<Self> = &[&Mount::array("channels", |panel: &mut Self| &mut panel.0)];
/// }
/// ```
///
/// | In `#[shv(…)]` | On | Effect |
/// |---|---|---|
/// | `range`, `unit`, `rename` | A property | As for [`Typed`](crate::Typed) |
/// | `settable` | A property | Adds `set`, which checks the range and is followed by `chng` |
/// | `on_set = Self::f` | A property | `f(&mut self, &new_value)` runs first, and can refuse with an [`Error`] |
/// | `keep` | A property | `Settings` saves it in flash, and loads it through the same check and `on_set` |
/// | `deadband = 0.05` | A number | A change is signalled once the value is this far from the one that was signalled last |
/// | `interval_ms = 500` | A property | The least time between two signals. The newest value follows when it has passed |
/// | `read = …`, `write = …` | A property | The [`Access`](crate::Access) that it takes, in place of Read and Write |
/// | `group` | Another field | The field is a group, or an array of groups that are numbered from 1 |
/// | `names = ["L1", "L2"]` | An array of groups | Names in place of the numbers |
/// | `node = …` | The struct | Adds a [`Method`] or a [`File`], with a path that starts at the group |
///
/// A limit that the type cannot hold does not compile:
///
/// ```compile_fail,E0080
/// # use shvhub_device::{Fixed, Group, Tracked};
/// #[derive(Group)]
/// struct Channel {
///     #[shv(deadband = 0.005)]
///     current: Tracked<Fixed<2>>,
/// }
/// # std::hint::black_box(Channel::MEMBERS);
/// ```
#[diagnostic::on_unimplemented(note = "add `#[derive(Group)]` to `{Self}`")]
pub trait Group: Sized + 'static {
    #[doc(hidden)]
    const MEMBERS: &'static [&'static dyn Member<Self>];
}

/// Is shown each property of a subtree, with its path.
pub type Visit<'v> = dyn FnMut(&Trail<'_>, &mut dyn Place) + 'v;

/// A node that can be in a group.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be in a group",
    note = "a group takes `Method` and `File` as nodes; make a property a `Tracked` field"
)]
pub trait Member<G>: Node<G> {
    /// Shows `visit` the properties at and below it.
    fn walk(&self, _group: &mut G, _above: &Trail<'_>, _visit: &mut Visit<'_>) {}
}

impl<G, H> Member<G> for Method<G, H> {}
impl<G, S: Storage> Member<G> for File<G, S> {}

/// A node with nodes below it that the tree does not list.
pub trait Branch<A> {
    /// Serves a call to the path `rest` below it. `None` lets the other nodes try.
    fn serve(&self, rest: &[u8], app: &mut A, call: &mut Call<'_>) -> Option<Result<(), Error>>;

    /// Queues the signals that are due.
    fn signal(&self, app: &mut A, signals: &mut Signals<'_>);

    /// Shows `visit` the properties below it.
    fn properties(&self, _app: &mut A, _visit: &mut Visit<'_>) {}
}
