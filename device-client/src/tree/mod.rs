//! The node tree: how it is declared, and how a request finds its method.

mod app;
mod borrowed;
mod call;
mod changes;
mod device_info;
mod discovery;
mod file;
mod method;
mod property;

pub use borrowed::{Borrowable, BorrowedProperty};
pub use call::Call;
pub(crate) use call::Offer;
pub(crate) use changes::Changes;
pub use device_info::{Alert, Alerts, DEVICE_METHODS, DeviceInfo};
pub use discovery::below;
pub use file::File;
pub use method::Method;
pub use property::Property;
pub(crate) use property::property_methods;

use crate::group::Branch;

use crate::{Access, Application, Error, ErrorCode, MethodInfo};

/// A device's nodes, in the order that `ls` gives. Paths are separated by `/`, and the nodes above
/// them exist by themselves. Entries may share a path, which then has the methods of them all.
pub type Tree<A> = &'static [&'static dyn Node<A>];

/// Some methods at one path. [`Property`], [`Method`], [`File`], [`Mount`](crate::Mount), [`DeviceInfo`]
/// and [`Alerts`] are nodes; implement this for anything that they do not cover.
pub trait Node<A> {
    /// Empty for the device's root.
    fn path(&self) -> &str;

    /// Everything but `ls` and `dir`. If the first has a signal, [`changed`](crate::Device::changed)
    /// sends its result.
    fn methods(&self) -> &[MethodInfo];

    /// Runs the method with this index. The caller's access has been checked.
    fn call(&self, method: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error>;

    #[doc(hidden)]
    fn branch(&self) -> Option<&dyn Branch<A>> {
        None
    }
}

/// The entry of [`Application::TREE`] with this index and its getter, if that has a signal.
pub(crate) fn signalling<A: Application>(index: usize) -> Option<(&'static dyn Node<A>, &'static MethodInfo)> {
    let node = *A::TREE.get(index)?;
    Some((node, node.methods().first().filter(|getter| !getter.signal.is_empty())?))
}

pub(crate) fn dispatch<A: Application>(app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
    if call.access() < Access::BROWSE {
        return Err(Error::NOT_FOUND);
    }
    call.mark = Changes::mark::<A>;
    call.begin_search();
    for index in 0..=A::TREE.len() {
        let node = A::TREE.get(index.wrapping_sub(1)).copied().unwrap_or(&app::App);
        if let Some(outcome) = route(node, call.header.path, app, call) {
            return outcome;
        }
    }
    call.end_search()
}

/// Lets one node serve a call to `path`, or add to `ls` or `dir`. `None` lets the next node try.
pub fn route<A>(node: &dyn Node<A>, path: &[u8], app: &mut A, call: &mut Call<'_>) -> Option<Result<(), Error>> {
    let (own, methods) = (node.path().as_bytes(), node.methods());
    let Some(index) = call.offer(own, path, methods) else {
        return node.branch()?.serve(below(path, own)?, app, call);
    };
    if methods.get(index)?.flags & MethodInfo::USER_ID_REQUIRED != 0 && call.header.user_id.is_none() {
        return Some(Err(Error::new(ErrorCode::USER_ID_REQUIRED, "")));
    }
    Some(node.call(index, app, call))
}
