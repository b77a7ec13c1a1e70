//! SHV type descriptions (shv-doc, "Types descriptions"), and values shown and read by their type.

mod given;
mod json;
mod number;
mod parse;
mod read;
mod show;
#[cfg(test)]
mod tests;

use shvhub_chainpack::Decimal;

pub(crate) use self::given::Given;
pub(crate) use self::number::to_double;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Type {
    /// Also what free text and a missing description mean.
    #[default]
    Any,
    Null,
    Bool,
    Int {
        is_unsigned: bool,
        limits: Limits<i128>,
        unit: String,
    },
    Enum(Vec<(i64, String)>),
    Double {
        unit: String,
    },
    Decimal {
        limits: Limits<Decimal>,
        places: Option<i32>,
        unit: String,
    },
    String(Limits<i128>),
    Blob(Limits<i128>),
    DateTime,
    List(Box<Type>, Limits<i128>),
    IMap(Box<Type>),
    Map(Box<Type>),
    Record(Layout, Vec<Field>),
    OneOf(Vec<Type>),
}

/// How the fields of a record are found in its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    /// A List, by position.
    Tuple,
    /// An IMap, by number.
    Struct,
    /// A Map, by name.
    KeyStruct,
    /// A UInt, by the lowest bit.
    Bitfield,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Field {
    pub(crate) name: String,
    /// Its position, its number or its lowest bit.
    pub(crate) key: i64,
    pub(crate) kind: Type,
}

/// Both belong to the range.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Limits<T> {
    pub(crate) least: Option<T>,
    pub(crate) most: Option<T>,
}

impl Limits<i128> {
    fn contains(self, number: i128) -> bool {
        self.least.is_none_or(|least| number >= least) && self.most.is_none_or(|most| number <= most)
    }
}

impl Type {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        const ALLOCATION: usize = 48;
        let of_parts = match self {
            Self::Int { unit, .. } | Self::Double { unit } | Self::Decimal { unit, .. } => unit.len(),
            Self::Enum(names) => names.iter().map(|(_, name)| name.len() + 2 * ALLOCATION).sum(),
            Self::List(item, _) | Self::IMap(item) | Self::Map(item) => item.weight(),
            Self::Record(_, fields) => fields.iter().map(|it| it.name.len() + ALLOCATION + it.kind.weight()).sum(),
            Self::OneOf(choices) => choices.iter().map(Self::weight).sum(),
            _ => 0,
        };
        size_of::<Self>() + of_parts
    }

    /// As a field of a bitfield: what is subtracted from it, and how many bits the rest takes.
    fn bits(&self) -> Option<(u64, u32)> {
        let (least, most) = match self {
            Self::Bool => (0, 1),
            Self::Int { is_unsigned: true, limits, .. } => (limits.least.unwrap_or(0), limits.most?),
            Self::Enum(names) if names.iter().all(|&(number, _)| number >= 0) => {
                (0, names.iter().map(|&(number, _)| number).max()?.into())
            }
            _ => return None,
        };
        let span = u64::try_from(most.checked_sub(least)?).ok()?;
        Some((least.try_into().ok()?, u64::BITS - span.leading_zeros()))
    }
}
