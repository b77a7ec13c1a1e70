use super::{Update, Updater};
use crate::group::{Branch, Signals};
use crate::tree::route;
use crate::{Access, Call, Error, File, MethodInfo, Node};

/// `fwUpdate` and `fwStable`, through which `shvhub update` works. Changing either takes Service
/// access. The tree also needs a [`DeviceInfo`](crate::DeviceInfo) with `reset`.
///
/// The `dir` of `fwUpdate` needs a transmit buffer of 400 bytes.
pub struct UpdateNodes<A, U> {
    update: fn(&mut A) -> &mut Update<U>,
    file: File<A, Update<U>>,
}

impl<A, U: Updater> UpdateNodes<A, U> {
    /// `update` finds the state in the application.
    pub const fn new(update: fn(&mut A) -> &mut Update<U>) -> Self {
        Self { update, file: File::new("fwUpdate", update).access(Access::SERVICE, Access::SERVICE) }
    }
}

/// It stands at the root, with the two nodes below it.
impl<A, U: Updater> Node<A> for UpdateNodes<A, U> {
    fn path(&self) -> &str {
        ""
    }

    fn methods(&self) -> &[MethodInfo] {
        &[]
    }

    fn call(&self, _: usize, _: &mut A, _: &mut Call<'_>) -> Result<(), Error> {
        Err(Error::NOT_FOUND)
    }

    fn branch(&self) -> Option<&dyn Branch<A>> {
        Some(self)
    }
}

impl<A, U: Updater> Branch<A> for UpdateNodes<A, U> {
    fn serve(&self, path: &[u8], app: &mut A, call: &mut Call<'_>) -> Option<Result<(), Error>> {
        const STABLE: &[MethodInfo] = &[
            MethodInfo::new("get", "!get", "i[onTrial,stable]", Access::READ).with_flags(MethodInfo::GETTER),
            MethodInfo::new("confirm", "", "", Access::SERVICE),
        ];
        if let Some(outcome) = route(&self.file, path, app, call) {
            return Some(outcome);
        }
        let method = call.offer(b"fwStable", path, STABLE)?;
        let updater = (self.update)(app).updater();
        Some(match (method, updater.is_on_trial()) {
            (0, is_on_trial) => call.reply(&i8::from(!is_on_trial)),
            (_, true) => updater.confirm(),
            (_, false) => Ok(()),
        })
    }

    fn signal(&self, _: &mut A, _: &mut Signals<'_>) {}
}
