//! What `#[shv(…)]` says about a type, a field or a variant.

use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, Expr, Ident, LitInt, LitStr, Result, Token};

use crate::literal::{Literal, Range};

/// These have a meaning in type descriptions.
const RESERVED: &str = "[]{}():,|";

#[derive(Default)]
pub(crate) struct Attributes {
    pub(crate) range: Option<Range>,
    pub(crate) unit: Option<String>,
    pub(crate) rename: Option<String>,
    pub(crate) key: Option<u8>,
    pub(crate) settable: bool,
    pub(crate) on_set: Option<Expr>,
    pub(crate) keep: bool,
    pub(crate) deadband: Option<Literal>,
    pub(crate) interval_ms: Option<u32>,
    pub(crate) read: Option<Expr>,
    pub(crate) write: Option<Expr>,
    pub(crate) group: bool,
    pub(crate) names: Option<Vec<String>>,
    pub(crate) nodes: Vec<Expr>,
}

impl Attributes {
    /// `place` names what they are on, for the error about one that is not among the `allowed`.
    pub(crate) fn parse(attributes: &[Attribute], place: &str, allowed: &[&str]) -> Result<Self> {
        let mut parsed = Self::default();
        for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("shv")) {
            attribute.parse_nested_meta(|meta| match allowed.iter().find(|name| meta.path.is_ident(name)) {
                Some(name) => parsed.take(name, &meta),
                None if allowed.is_empty() => Err(meta.error(format!("{place} takes no attributes"))),
                None => Err(meta.error(format!("{place} takes only `{}`", allowed.join("`, `")))),
            })?;
        }
        Ok(parsed)
    }

    fn take(&mut self, name: &str, meta: &ParseNestedMeta<'_>) -> Result<()> {
        match name {
            "range" => self.range = Some(Range::parse(&meta.value()?.parse()?)?),
            "unit" => self.unit = Some(text(&meta.value()?.parse()?, "")?),
            "rename" => self.rename = Some(text(&meta.value()?.parse()?, "/")?),
            "key" => self.key = Some(meta.value()?.parse::<LitInt>()?.base10_parse()?),
            "settable" => self.settable = true,
            "on_set" => self.on_set = Some(meta.value()?.parse()?),
            "keep" => self.keep = true,
            "deadband" => self.deadband = Some(Literal::parse(&meta.value()?.parse()?)?),
            "interval_ms" => self.interval_ms = Some(meta.value()?.parse::<LitInt>()?.base10_parse()?),
            "read" => self.read = Some(meta.value()?.parse()?),
            "write" => self.write = Some(meta.value()?.parse()?),
            "group" => self.group = true,
            "names" => {
                let (value, list);
                value = meta.value()?;
                syn::bracketed!(list in value);
                let names = Punctuated::<LitStr, Token![,]>::parse_terminated(&list)?;
                self.names = Some(names.iter().map(|name| text(name, "/")).collect::<Result<_>>()?);
            }
            _ => self.nodes.push(meta.value()?.parse()?),
        }
        Ok(())
    }

    pub(crate) fn is_about_a_number(&self) -> bool {
        self.range.is_some() || self.unit.is_some()
    }

    /// The name in SHV, which is in lower camel case unless it is given.
    pub(crate) fn name(&self, identifier: &Ident) -> String {
        self.rename.clone().unwrap_or_else(|| lower_camel_case(&identifier.unraw().to_string()))
    }
}

fn text(literal: &LitStr, also_reserved: &str) -> Result<String> {
    let text = literal.value();
    if text.is_empty() || text.contains(|letter| RESERVED.contains(letter) || also_reserved.contains(letter)) {
        let message = format!("this must not be empty, nor contain any of {RESERVED}{also_reserved}");
        return Err(Error::new_spanned(literal, message));
    }
    Ok(text)
}

fn lower_camel_case(identifier: &str) -> String {
    let mut name = String::new();
    for word in identifier.split('_') {
        let has_lower_case = word.contains(char::is_lowercase);
        let word = if has_lower_case { word.into() } else { word.to_lowercase() };
        let mut letters = word.chars();
        let Some(first) = letters.next() else { continue };
        if name.is_empty() {
            name.extend(first.to_lowercase());
        } else {
            name.extend(first.to_uppercase());
        }
        name.extend(letters);
    }
    name
}

/// Fails if `item` is among the `earlier` ones, and otherwise adds it.
pub(crate) fn ensure_unique<T: PartialEq + std::fmt::Display>(earlier: &mut Vec<T>, item: T, at: &Ident) -> Result<()> {
    if earlier.contains(&item) {
        return Err(Error::new_spanned(at, format!("`{item}` is used twice")));
    }
    earlier.push(item);
    Ok(())
}
