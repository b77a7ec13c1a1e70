//! The description and the check of one field's type.
//!
//! A constant cannot have a length that depends on a type parameter. So the containers are not left
//! to their `Typed`, but recognised here by their names.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::visit_mut::VisitMut;
use syn::{GenericArgument, Lifetime, PathArguments, Type, parse_quote};

use crate::attributes::Attributes;

pub(crate) enum Shape {
    Optional(Box<Shape>),
    /// With its length.
    Array(Box<Shape>, TokenStream),
    /// With its capacity.
    List(Box<Shape>, TokenStream),
    /// With its capacity.
    Text(TokenStream),
    Plain(Box<Type>),
}

/// The last name in a type's path, and its arguments.
pub(crate) fn generic_parts(field: &Type) -> Option<(String, Vec<&GenericArgument>)> {
    let Type::Path(path) = field else { return None };
    let last = path.path.segments.last()?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
    Some((last.ident.to_string(), arguments.args.iter().collect()))
}

/// Constants cannot name the lifetimes of the type that they describe.
struct MakeStatic;

impl VisitMut for MakeStatic {
    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        *lifetime = parse_quote!('static);
    }
}

pub(crate) fn text_part(text: &str) -> TokenStream {
    quote!(::shvhub_device::__private::Part::Text(#text),)
}

/// An expression that joins the parts at compile time.
pub(crate) fn description(parts: &TokenStream) -> TokenStream {
    quote!({
        const PARTS: &[::shvhub_device::__private::Part] = &[#parts];
        const BYTES: [u8; ::shvhub_device::__private::length(PARTS)] = ::shvhub_device::__private::join(PARTS);
        ::shvhub_device::__private::as_text(&BYTES)
    })
}

impl Shape {
    pub(crate) fn of(field: &Type) -> Self {
        let inner = |item| Box::new(Self::of(item));
        if let Type::Array(array) = field {
            return Self::Array(inner(&array.elem), array.len.to_token_stream());
        }
        if let Some((name, arguments)) = generic_parts(field) {
            match (name.as_str(), arguments.as_slice()) {
                ("Option", [GenericArgument::Type(item)]) => return Self::Optional(inner(item)),
                ("Vec", [GenericArgument::Type(item), capacity]) => {
                    return Self::List(inner(item), capacity.to_token_stream());
                }
                ("String", [capacity]) => return Self::Text(capacity.to_token_stream()),
                _ => {}
            }
        }
        let mut plain = field.clone();
        MakeStatic.visit_type_mut(&mut plain);
        Self::Plain(Box::new(plain))
    }

    /// The parts of its description. A range and a unit belong to the innermost type.
    pub(crate) fn parts(&self, attributes: &Attributes) -> TokenStream {
        let counted = |before: &str, count| {
            let (before, after) = (text_part(before), text_part(")"));
            quote!(#before ::shvhub_device::__private::Part::Count(#count), #after)
        };
        let sequence = match self {
            Self::Optional(item) => vec![item.parts(attributes), text_part("|n")],
            Self::Array(item, length) => vec![text_part("["), item.parts(attributes), counted("](", length)],
            Self::List(item, capacity) => vec![text_part("["), item.parts(attributes), counted("](0,", capacity)],
            Self::Text(capacity) if attributes.is_about_a_number() => {
                vec![quote_spanned!(capacity.span()=> compile_error!("only a number can have a range or a unit"),)]
            }
            Self::Text(capacity) => vec![counted("s(0,", capacity)],
            Self::Plain(number) if attributes.is_about_a_number() => {
                let bounds = attributes.range.as_ref().map_or(String::new(), |range| range.bounds());
                let kind =
                    quote_spanned!(number.span()=> ::shvhub_device::__private::Part::number::<#number>(#bounds),);
                vec![kind, text_part(attributes.unit.as_deref().unwrap_or_default())]
            }
            Self::Plain(other) => {
                let description = quote_spanned!(other.span()=> <#other as ::shvhub_device::Typed>::DESCRIPTION);
                vec![quote!(::shvhub_device::__private::Part::Text(#description),)]
            }
        };
        quote!(#(#sequence)*)
    }

    /// Statements that check the encoded value `raw`. An error begins with `subject`.
    pub(crate) fn check(&self, attributes: &Attributes, subject: &str) -> TokenStream {
        match self {
            Self::Optional(item) => {
                let check = item.check(attributes, subject);
                quote!(if !raw.is_null() { #check })
            }
            Self::Array(item, _) | Self::List(item, _) => {
                let check = item.check(attributes, subject);
                quote!(for raw in raw.items().into_iter().flatten() { #check })
            }
            Self::Text(capacity) => {
                let (before, after) = (text_part(&format!("{subject} must have at most ")), text_part(" bytes"));
                let message = description(&quote!(#before ::shvhub_device::__private::Part::Count(#capacity), #after));
                quote!(::shvhub_device::__private::check_length(raw, #capacity, #message)?;)
            }
            Self::Plain(plain) => {
                let own_range = attributes.range.as_ref().map(|range| {
                    let unit = attributes.unit.as_ref().map_or(String::new(), |unit| format!(" {unit}"));
                    let message = format!("{subject} must be {}{unit}", range.in_words());
                    let [least, most] = [&range.least, &range.most].map(|limit| match limit {
                        Some(limit) => {
                            let limit = limit.for_type(plain);
                            quote!(::core::option::Option::Some(#limit))
                        }
                        None => quote!(::core::option::Option::None),
                    });
                    quote!(::shvhub_device::__private::check_range::<#plain>(raw, #least, #most, #message)?;)
                });
                quote!(#own_range <#plain as ::shvhub_device::Typed>::check_limits(raw)?;)
            }
        }
    }
}
