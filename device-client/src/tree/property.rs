use super::{Call, Node};
use crate::chainpack::{Decode, Encode, Raw};
use crate::meaning::checked;
use crate::{Access, Error, MethodInfo, Typed};

type Setter<A, T> = fn(&mut A, T) -> Result<(), Error>;
type Decoder<T> = fn(Raw<'_>) -> Result<T, Error>;

/// `get` and `set`.
pub(crate) const fn property_methods(description: &'static str) -> [MethodInfo; 2] {
    let getter = MethodInfo::new("get", "!get", description, Access::READ);
    let setter = MethodInfo::new("set", description, "", Access::WRITE);
    [getter.with_flags(MethodInfo::GETTER).with_signal("chng"), setter]
}

/// A value with `get` and `chng`, and optionally `set` (SHV "Property nodes").
pub struct Property<A, T> {
    path: &'static str,
    methods: [MethodInfo; 2],
    get: fn(&A) -> T,
    set: Option<(Decoder<T>, Setter<A, T>)>,
}

impl<A, T: Encode + Typed> Property<A, T> {
    /// A property that callers with Read access can get.
    pub const fn new(path: &'static str, get: fn(&A) -> T) -> Self {
        Self { path, methods: property_methods(T::DESCRIPTION), get, set: None }
    }

    /// Lets callers with Write access set it. Each `set` that succeeds is followed by `chng`.
    #[must_use]
    pub const fn settable(mut self, set: Setter<A, T>) -> Self
    where
        T: for<'r> Decode<'r>,
    {
        self.set = Some((|raw| checked(raw), set));
        self
    }

    /// Demands other levels for reading, signals included, and for writing.
    #[must_use]
    pub const fn access(mut self, read: Access, write: Access) -> Self {
        let [getter, setter] = &mut self.methods;
        (getter.access, setter.access) = (read, write);
        self
    }

    /// Gives a fuller SHV type description, such as `i(0,100)%`.
    #[must_use]
    pub const fn described_as(mut self, description: &'static str) -> Self {
        let [getter, setter] = &mut self.methods;
        (getter.result, setter.param) = (description, description);
        self
    }
}

impl<A, T: Encode> Node<A> for Property<A, T> {
    fn path(&self) -> &str {
        self.path
    }

    fn methods(&self) -> &[MethodInfo] {
        if self.set.is_some() { &self.methods } else { core::slice::from_ref(&self.methods[0]) }
    }

    fn call(&self, method: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        let Some((decode, set)) = self.set.filter(|_| method == 1) else {
            return call.reply(&(self.get)(app));
        };
        set(app, decode(call.param()?)?)?;
        call.changed(self.path);
        Ok(())
    }
}
