use super::{Borrowable, Call, Node};
use crate::chainpack::{Decode, Encode};
use crate::meaning::checked;
use crate::{Access, Error, MethodInfo, Ticket, Typed};

type Now<A, P, R> = fn(&mut A, P) -> Result<R, Error>;
type Borrowing<A, P, R> = fn(&mut A, &P) -> Result<R, Error>;
type Later<A, P> = fn(&mut A, P, Ticket) -> Result<(), Error>;
type Untyped<A> = fn(&mut A, &mut Call<'_>) -> Result<(), Error>;

/// One method. `H` is the type of its handler, which the constructors infer.
pub struct Method<A, H> {
    path: &'static str,
    info: MethodInfo,
    changes: &'static [&'static str],
    handler: H,
    /// Decodes, runs the handler and encodes; chosen by the constructor.
    run: fn(&H, &mut A, &mut Call<'_>) -> Result<(), Error>,
}

impl<A, P: for<'r> Decode<'r> + Typed, R: Encode + Typed> Method<A, Now<A, P, R>> {
    /// A method that answers at once. Use `()` for no parameter or no result, and a tuple for
    /// several.
    pub const fn new(path: &'static str, name: &'static str, access: Access, handler: Now<A, P, R>) -> Self {
        Self::build(
            path,
            MethodInfo::new(name, P::DESCRIPTION, R::DESCRIPTION, access),
            handler,
            |handler, app, call| call.reply(&handler(app, checked(call.param()?)?)?),
        )
    }
}

impl<A, P: Borrowable + ?Sized, R: Encode + Typed> Method<A, Borrowing<A, P, R>> {
    /// Like [`new`](Method::new), for a handler that borrows a `&str` or a `&[u8]` from the request.
    pub const fn borrowing(
        path: &'static str,
        name: &'static str,
        access: Access,
        handler: Borrowing<A, P, R>,
    ) -> Self {
        let info = MethodInfo::new(name, P::DESCRIPTION, R::DESCRIPTION, access);
        Self::build(path, info, handler, |handler, app, call| call.reply(&handler(app, P::borrow(call.param()?)?)?))
    }
}

impl<A, P: for<'r> Decode<'r> + Typed> Method<A, Later<A, P>> {
    /// A method that starts some work and keeps the ticket for [`Device::reply`](crate::Device::reply).
    /// The device needs [`with_late_replies`](crate::Device::with_late_replies).
    pub const fn later(path: &'static str, name: &'static str, access: Access, handler: Later<A, P>) -> Self {
        let info = MethodInfo::new(name, P::DESCRIPTION, "?", access).with_flags(MethodInfo::LONG_EXECUTION);
        Self::build(path, info, handler, |handler, app, call| handler(app, checked(call.param()?)?, call.defer()?))
    }
}

impl<A> Method<A, Untyped<A>> {
    /// A method that works with the [`Call`] itself: to borrow its parameter, to see who is
    /// calling, or to write a result of any shape.
    pub const fn with_call(path: &'static str, name: &'static str, access: Access, handler: Untyped<A>) -> Self {
        Self::build(path, MethodInfo::new(name, "?", "?", access), handler, |handler, app, call| handler(app, call))
    }
}

impl<A, H> Method<A, H> {
    const fn build(
        path: &'static str,
        info: MethodInfo,
        handler: H,
        run: fn(&H, &mut A, &mut Call<'_>) -> Result<(), Error>,
    ) -> Self {
        Self { path, info, changes: &[], handler, run }
    }

    /// Has the properties at these paths signal `chng` after each call that succeeds. For a method
    /// that answers [later](Method::later), that is when its reply is given. The paths are those of
    /// entries of the device's tree; a [`Tracked`](crate::Tracked) value signals by itself.
    #[must_use]
    pub const fn changes(mut self, paths: &'static [&'static str]) -> Self {
        self.changes = paths;
        self
    }

    /// Gives fuller SHV type descriptions of the parameter and the result.
    #[must_use]
    pub const fn described_as(mut self, param: &'static str, result: &'static str) -> Self {
        (self.info.param, self.info.result) = (param, result);
        self
    }

    /// Adds flags of [`MethodInfo`]. `USER_ID_REQUIRED` is enforced.
    #[must_use]
    pub const fn flags(mut self, flags: u8) -> Self {
        self.info.flags |= flags;
        self
    }
}

impl<A, H> Node<A> for Method<A, H> {
    fn path(&self) -> &str {
        self.path
    }

    fn methods(&self) -> &[MethodInfo] {
        core::slice::from_ref(&self.info)
    }

    fn call(&self, _: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        (self.run)(&self.handler, app, call)?;
        call.changed_when_done(self.changes);
        Ok(())
    }
}
