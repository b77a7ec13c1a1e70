use crate::Error;
use crate::chainpack::{self, Blob, DateTime, Decimal, Decode, Raw};

/// A type with an SHV type description, which `dir` shows to callers. The commands and the console
/// use it to show units and names, and to read what people type.
///
/// With the feature `derive`, `#[derive(Typed)]` gives a struct or an enum its description, its
/// encoding and its decoding. Names are turned into lower camel case.
///
/// ```
/// use shvhub_device::{Fixed, Typed};
///
/// #[derive(Typed)]
/// enum Direction { Import, Export }
///
/// #[derive(Typed)]
/// #[shv(range = 0.5..=63, unit = "A")]
/// struct Amperes(Fixed<1>);
///
/// #[derive(Typed)]
/// struct Limit {
///     direction: Direction,
///     current: Amperes,
///     #[shv(range = ..=600, unit = "s")]
///     grace_time: Option<u16>,
/// }
///
/// assert_eq!(Limit::DESCRIPTION, "i{i[import,export]:direction,d(0.5,63,1)A:current,u(,600)s|n:graceTime}");
/// ```
///
/// | In `#[shv(…)]` | On | Effect |
/// |---|---|---|
/// | `range = 1..=63` | A field, or a struct of one unnamed field | It is described and checked, and the error names it. SHV cannot describe the range of a float |
/// | `unit = "A"` | The same | It is described |
/// | `rename = "L1"` | A field or a variant | Another name |
/// | `key = 5` | A field | Its number, from which the next fields count on. Keep the numbers when you add fields |
///
/// A field can also be an `Option`, an array, or a `Vec` or `String` of heapless. Its range and unit
/// then belong to the numbers inside. A struct with a lifetime can borrow `&str` and [`Blob`].
#[diagnostic::on_unimplemented(note = "add `#[derive(Typed)]` to a struct or an enum of your own")]
pub trait Typed {
    /// Such as `i` or `s`; `?` is anything, and an empty one is Null.
    const DESCRIPTION: &'static str = "?";

    /// Fails with an error that names the limit, if an encoded value of this type is beyond one.
    fn check_limits(value: Raw<'_>) -> Result<(), Error> {
        let _ = value;
        Ok(())
    }
}

/// Decodes a parameter.
pub(crate) fn checked<'r, T: Decode<'r> + Typed>(raw: Raw<'r>) -> Result<T, Error> {
    T::check_limits(raw)?;
    Ok(raw.decode()?)
}

/// A Map would otherwise pass for a struct whose fields are all left out.
pub fn expect_imap(raw: Raw<'_>) -> Result<(), chainpack::Error> {
    let mut entries = raw.entries().ok_or(chainpack::Error::WrongType)?;
    if entries.all(|(key, _)| key.as_int().is_some()) { Ok(()) } else { Err(chainpack::Error::WrongType) }
}

macro_rules! described {
    ($($description:literal: $($type:ty),*;)*) => {$($(
        impl Typed for $type {
            const DESCRIPTION: &'static str = $description;
        }
    )*)*};
}

described! {
    "": ();
    "b": bool;
    "i": i8, i16, i32, i64;
    "u": u8, u16, u32, u64;
    "f": f32, f64;
    "d": Decimal;
    "t": DateTime;
    "s": &str;
    "?": Blob<'_>;
}

impl<const N: usize> Typed for heapless::String<N> {
    const DESCRIPTION: &'static str = "s";
}

impl<T, const N: usize> Typed for heapless::Vec<T, N> {
    const DESCRIPTION: &'static str = "[?]";
}

impl<T, const N: usize> Typed for [T; N] {
    const DESCRIPTION: &'static str = "[?]";
}

impl<T> Typed for Option<T> {}
impl<A, B> Typed for (A, B) {}
impl<A, B, C> Typed for (A, B, C) {}
impl<A, B, C, D> Typed for (A, B, C, D) {}
