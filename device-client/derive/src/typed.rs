//! `#[derive(Typed)]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DataEnum, DeriveInput, Error, Field, Fields, FieldsNamed, Result};

use crate::attributes::{Attributes, ensure_unique};
use crate::literal::Literal;
use crate::shape::{Shape, description, text_part};

/// The bodies of the three traits. They use `raw` and `writer`.
struct Bodies {
    parts: TokenStream,
    check: TokenStream,
    encode: TokenStream,
    decode: TokenStream,
    /// Any further items.
    more: TokenStream,
}

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let lifetimes: Vec<_> = input.generics.lifetimes().map(|parameter| &parameter.lifetime).collect();
    if lifetimes.len() < input.generics.params.len() || lifetimes.len() > 1 {
        let message = "a type with a description can have one lifetime, and no other parameters";
        return Err(Error::new_spanned(&input.generics, message));
    }
    let Bodies { parts, check, encode, decode, more } = bodies(input)?;
    let name = &input.ident;
    let (parameters, arguments, _) = input.generics.split_for_impl();
    let borrowed = lifetimes.first().map_or(quote!('_), |lifetime| quote!(#lifetime));
    let description = description(&parts);
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::shvhub_device::Typed for #name #arguments {
            const DESCRIPTION: &'static str = #description;

            fn check_limits(
                raw: ::shvhub_device::chainpack::Raw<'_>,
            ) -> ::core::result::Result<(), ::shvhub_device::Error> {
                #check
                ::core::result::Result::Ok(())
            }
        }

        #[automatically_derived]
        impl #parameters ::shvhub_device::chainpack::Encode for #name #arguments {
            fn encode<S: ::shvhub_device::chainpack::Sink>(&self, writer: &mut ::shvhub_device::chainpack::Writer<S>) {
                #encode
            }
        }

        #[automatically_derived]
        impl #parameters ::shvhub_device::chainpack::Decode<#borrowed> for #name #arguments {
            fn decode(
                raw: ::shvhub_device::chainpack::Raw<#borrowed>,
            ) -> ::core::result::Result<Self, ::shvhub_device::chainpack::Error> {
                <Self as ::shvhub_device::Typed>::check_limits(raw)
                    .map_err(|_| ::shvhub_device::chainpack::Error::OutOfRange)?;
                #decode
            }
        }

        #more
    })
}

fn bodies(input: &DeriveInput) -> Result<Bodies> {
    let fail = |message| Err(Error::new_spanned(&input.ident, message));
    match &input.data {
        Data::Struct(data) => match &data.fields {
            Fields::Named(fields) if !fields.named.is_empty() => {
                Attributes::parse(&input.attrs, "a struct with named fields", &[])?;
                of_struct(fields)
            }
            Fields::Unnamed(fields) if fields.unnamed.len() == 1 => of_newtype(input, &fields.unnamed[0]),
            _ => fail("a struct needs named fields, or exactly one field without a name"),
        },
        Data::Enum(data) if data.variants.is_empty() => fail("an enum needs at least one variant"),
        Data::Enum(data) => {
            Attributes::parse(&input.attrs, "an enum", &[])?;
            of_enum(data)
        }
        Data::Union(_) => fail("a union has no SHV type"),
    }
}

/// An IMap whose keys count up from 0.
fn of_struct(fields: &FieldsNamed) -> Result<Bodies> {
    let (mut parts, mut check, mut encode, mut decode) = (text_part("i{"), quote!(), quote!(), quote!());
    let (mut names, mut keys) = (Vec::new(), Vec::<u8>::new());
    for field in &fields.named {
        let Some(identifier) = &field.ident else { continue };
        let attributes = Attributes::parse(&field.attrs, "a field", &["range", "unit", "rename", "key"])?;
        let name = attributes.name(identifier);
        let next_key = keys.last().map_or(Some(0), |last| last.checked_add(1));
        let key = attributes.key.or(next_key).ok_or_else(|| Error::new_spanned(identifier, "keys end at 255"))?;
        let separator = text_part(if names.is_empty() { "" } else { "," });
        ensure_unique(&mut names, name.clone(), identifier)?;
        ensure_unique(&mut keys, key, identifier)?;

        let shape = Shape::of(&field.ty);
        let label = if Some(key) == next_key { format!(":{name}") } else { format!(":{name}:{key}") };
        parts.extend([separator, shape.parts(&attributes), text_part(&label)]);

        let wide_key = i64::from(key);
        let check_field = shape.check(&attributes, &name);
        check.extend(quote!(if let ::core::option::Option::Some(raw) = raw.int_field(#wide_key) { #check_field }));
        encode.extend(quote!(writer.small_int(#key).value(&self.#identifier);));
        decode.extend(quote!(#identifier: raw.int_field(#wide_key).unwrap_or_default().decode()?,));
    }
    parts.extend(text_part("}"));
    Ok(Bodies {
        parts,
        check,
        encode: quote!(writer.imap(); #encode writer.end();),
        decode: quote! {
            ::shvhub_device::__private::expect_imap(raw)?;
            ::core::result::Result::Ok(Self { #decode })
        },
        more: quote!(),
    })
}

/// The value inside, with a meaning of its own.
fn of_newtype(input: &DeriveInput, field: &Field) -> Result<Bodies> {
    Attributes::parse(&field.attrs, "this field (put them on the struct)", &[])?;
    let attributes = Attributes::parse(&input.attrs, "a struct of one field", &["range", "unit"])?;
    let (name, shape) = (&input.ident, Shape::of(&field.ty));
    let more = match &shape {
        Shape::Plain(inner) if attributes.is_about_a_number() => quote! {
            #[automatically_derived]
            impl ::shvhub_device::__private::Number for #name {
                type Plain = <#inner as ::shvhub_device::__private::Number>::Plain;

                fn plain(&self) -> Self::Plain {
                    ::shvhub_device::__private::Number::plain(&self.0)
                }
            }
        },
        _ => quote!(),
    };
    Ok(Bodies {
        parts: shape.parts(&attributes),
        check: shape.check(&attributes, "the value"),
        encode: quote!(writer.value(&self.0);),
        decode: quote!(raw.decode().map(Self)),
        more,
    })
}

/// An Int, numbered as Rust numbers the variants.
fn of_enum(data: &DataEnum) -> Result<Bodies> {
    let (mut names, mut numbers, mut labels, mut variants) = (Vec::new(), Vec::<i64>::new(), Vec::new(), Vec::new());
    for variant in &data.variants {
        if !variant.fields.is_empty() {
            return Err(Error::new_spanned(&variant.fields, "a variant of an SHV enum carries no data; use a struct"));
        }
        let name = Attributes::parse(&variant.attrs, "a variant", &["rename"])?.name(&variant.ident);
        let next_number = numbers.last().map_or(0, |last| last.wrapping_add(1));
        let number = match &variant.discriminant {
            Some((_, given)) => Literal::parse(given)?.as_integer().unwrap_or(next_number),
            None => next_number,
        };
        labels.push(if number == next_number { name.clone() } else { format!("{name}:{number}") });
        ensure_unique(&mut names, name, &variant.ident)?;
        numbers.push(number);
        variants.push(&variant.ident);
    }
    let choices: Vec<_> = numbers.iter().zip(&names).map(|(number, name)| format!("{number} ({name})")).collect();
    let message = format!("must be one of {}", choices.join(", "));
    Ok(Bodies {
        parts: text_part(&format!("i[{}]", labels.join(","))),
        check: quote! {
            if raw.as_int().is_some_and(|number| ![#(#numbers),*].contains(&number)) {
                return ::core::result::Result::Err(::shvhub_device::Error::invalid_param(#message));
            }
        },
        encode: quote!(writer.int(match self { #(Self::#variants => #numbers,)* });),
        decode: quote! {
            match raw.decode::<i64>()? {
                #(#numbers => ::core::result::Result::Ok(Self::#variants),)*
                _ => ::core::result::Result::Err(::shvhub_device::chainpack::Error::OutOfRange),
            }
        },
        more: quote!(),
    })
}
