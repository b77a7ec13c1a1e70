//! `#[derive(Group)]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Data, DataStruct, DeriveInput, Error, Field, Fields, GenericArgument, Ident, Result, Type};

use crate::attributes::{Attributes, ensure_unique};
use crate::shape::{Shape, description, generic_parts};

const OF_A_PROPERTY: &[&str] =
    &["range", "unit", "rename", "settable", "on_set", "keep", "deadband", "interval_ms", "read", "write"];

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let Data::Struct(DataStruct { fields: Fields::Named(fields), .. }) = &input.data else {
        return Err(Error::new_spanned(&input.ident, "a group is a struct with named fields"));
    };
    let (mut members, mut names) = (Vec::new(), Vec::new());
    for field in &fields.named {
        let Some(identifier) = &field.ident else { continue };
        let (attributes, member) = match tracked_type(field) {
            Some(value) => {
                let attributes = Attributes::parse(&field.attrs, "a `Tracked` field", OF_A_PROPERTY)?;
                let member = property(identifier, value, &attributes)?;
                (attributes, member)
            }
            None => {
                let place = "a field that is not `Tracked<…>`";
                let attributes = Attributes::parse(&field.attrs, place, &["group", "names", "rename"])?;
                let Some(member) = subgroup(identifier, field, &attributes)? else { continue };
                (attributes, member)
            }
        };
        ensure_unique(&mut names, attributes.name(identifier), identifier)?;
        members.push(member);
    }
    let nodes = Attributes::parse(&input.attrs, "a group", &["node"])?.nodes;

    let name = &input.ident;
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::shvhub_device::Group for #name #arguments #bounds {
            const MEMBERS: &'static [&'static dyn ::shvhub_device::__private::Member<Self>] =
                &[#(&#members,)* #(&#nodes,)*];
        }
    })
}

fn tracked_type(field: &Field) -> Option<&Type> {
    let (name, arguments) = generic_parts(&field.ty)?;
    match (name.as_str(), arguments.as_slice()) {
        ("Tracked", [GenericArgument::Type(value)]) => Some(value),
        _ => None,
    }
}

/// `None` for a field that is the firmware's own business.
fn subgroup(identifier: &Ident, field: &Field, attributes: &Attributes) -> Result<Option<TokenStream>> {
    let fail = |message| Err(Error::new_spanned(identifier, message));
    let is_array = matches!(field.ty, Type::Array(_));
    if !attributes.group {
        let has_attributes = attributes.names.is_some() || attributes.rename.is_some();
        return if has_attributes { fail("add `group` to show this field as a subtree") } else { Ok(None) };
    }
    let name = attributes.name(identifier);
    let place = quote!(|group: &mut Self| &mut group.#identifier);
    Ok(Some(match (&attributes.names, is_array) {
        (Some(names), true) => {
            names.iter().try_fold(Vec::new(), |mut earlier, name| {
                ensure_unique(&mut earlier, name, identifier).map(|()| earlier)
            })?;
            quote_spanned!(field.ty.span()=> ::shvhub_device::Mount::array(#name, #place).named(&[#(#names),*]))
        }
        (None, true) => quote_spanned!(field.ty.span()=> ::shvhub_device::Mount::array(#name, #place)),
        (None, false) => quote_spanned!(field.ty.span()=> ::shvhub_device::Mount::group(#name, #place)),
        (Some(_), false) => return fail("only an array of groups has `names`"),
    }))
}

fn property(identifier: &Ident, value: &Type, attributes: &Attributes) -> Result<TokenStream> {
    let fail = |message| Err(Error::new_spanned(identifier, message));
    if !attributes.settable && (attributes.on_set.is_some() || attributes.write.is_some()) {
        return fail("`on_set` and `write` need `settable`");
    }
    let (name, shape) = (attributes.name(identifier), Shape::of(value));
    let description = description(&shape.parts(attributes));
    let mut member = quote_spanned! {value.span()=>
        ::shvhub_device::__private::Field::<Self>::new(#name, #description, |group| &mut group.#identifier)
    };

    if attributes.settable || attributes.keep {
        let check = shape.check(attributes, &name);
        let hook = attributes.on_set.as_ref().map(|hook| {
            quote_spanned! {hook.span()=>
                let hook: fn(&mut Self, &#value) -> ::core::result::Result<(), ::shvhub_device::Error> = #hook;
                hook(group, &value)?;
            }
        });
        member.extend(quote_spanned! {value.span()=>
            .assigned_by(|group, raw| {
                #check
                let value: #value = raw.decode()?;
                #hook
                group.#identifier.update(|old| *old = value);
                ::core::result::Result::Ok(())
            })
        });
    }
    if attributes.settable {
        let level = attributes.write.as_ref().map_or(quote!(::shvhub_device::Access::WRITE), |level| quote!(#level));
        member.extend(quote!(.settable(#level)));
    }
    if let Some(deadband) = &attributes.deadband {
        if deadband.as_real() <= 0.0 {
            return fail("a deadband is above 0");
        }
        let width = deadband.for_type(value);
        member.extend(quote_spanned! {value.span()=>
            .deadband(|group, last| ::shvhub_device::__private::leaves_band::<#value>(&group.#identifier, last, #width))
        });
    }
    member.extend(attributes.keep.then(|| quote!(.kept())));
    member.extend(attributes.interval_ms.map(|millis| quote!(.least_interval(#millis))));
    member.extend(attributes.read.as_ref().map(|level| quote!(.readable(#level))));
    Ok(member)
}
