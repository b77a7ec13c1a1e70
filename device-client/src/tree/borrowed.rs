use super::{Call, Node, property_methods};
use crate::chainpack::{Blob, Raw};
use crate::link::Draft;
use crate::{Access, Error, MethodInfo};

/// `str` and `[u8]`, which getters can lend and handlers can borrow from the request. Bytes are a Blob.
pub trait Borrowable: sealed::Borrowable {}

impl Borrowable for str {}
impl Borrowable for [u8] {}

mod sealed {
    use super::{Blob, Draft, Error, Raw};

    pub trait Borrowable {
        const DESCRIPTION: &'static str;
        fn write(&self, out: &mut Draft<'_>);
        fn borrow(raw: Raw<'_>) -> Result<&Self, Error>;
    }

    impl Borrowable for str {
        const DESCRIPTION: &'static str = "s";

        fn write(&self, out: &mut Draft<'_>) {
            out.str(self);
        }

        fn borrow(raw: Raw<'_>) -> Result<&Self, Error> {
            Ok(raw.decode()?)
        }
    }

    impl Borrowable for [u8] {
        const DESCRIPTION: &'static str = "x";

        fn write(&self, out: &mut Draft<'_>) {
            out.blob(self);
        }

        fn borrow(raw: Raw<'_>) -> Result<&Self, Error> {
            Ok(raw.decode::<Blob<'_>>()?.0)
        }
    }
}

type Setter<A, T> = fn(&mut A, &T) -> Result<(), Error>;

/// Like a [`Property`](crate::Property), for text or bytes that are not copied.
pub struct BorrowedProperty<A, T: ?Sized> {
    path: &'static str,
    methods: [MethodInfo; 2],
    get: fn(&A) -> &T,
    set: Option<Setter<A, T>>,
}

impl<A, T: Borrowable + ?Sized> BorrowedProperty<A, T> {
    /// A property that callers with Read access can get.
    pub const fn new(path: &'static str, get: fn(&A) -> &T) -> Self {
        Self { path, methods: property_methods(T::DESCRIPTION), get, set: None }
    }

    /// Lets callers with Write access set it. Each `set` that succeeds is followed by `chng`.
    #[must_use]
    pub const fn settable(self, set: Setter<A, T>) -> Self {
        Self { set: Some(set), ..self }
    }

    /// Demands other levels for reading, signals included, and for writing.
    #[must_use]
    pub const fn access(mut self, read: Access, write: Access) -> Self {
        let [getter, setter] = &mut self.methods;
        (getter.access, setter.access) = (read, write);
        self
    }
}

impl<A, T: Borrowable + ?Sized> Node<A> for BorrowedProperty<A, T> {
    fn path(&self) -> &str {
        self.path
    }

    fn methods(&self) -> &[MethodInfo] {
        if self.set.is_some() { &self.methods } else { core::slice::from_ref(&self.methods[0]) }
    }

    fn call(&self, method: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        let Some(set) = self.set.filter(|_| method == 1) else {
            (self.get)(app).write(call.writer());
            return Ok(());
        };
        set(app, T::borrow(call.param()?)?)?;
        call.changed(self.path);
        Ok(())
    }
}
