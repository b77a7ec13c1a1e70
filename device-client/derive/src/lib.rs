//! The derive macros of `shvhub-device`. Use them through its feature `derive`, where they are documented.

mod attributes;
mod group;
mod literal;
mod shape;
#[cfg(test)]
mod tests;
mod typed;

use proc_macro::TokenStream;
use syn::{DeriveInput, parse_macro_input};

/// Implements `Typed`, `Encode` and `Decode`; see the trait `Typed`.
#[proc_macro_derive(Typed, attributes(shv))]
pub fn derive_typed(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    typed::expand(&input).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// Makes a subtree of a struct's fields; see the trait `Group`.
#[proc_macro_derive(Group, attributes(shv))]
pub fn derive_group(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    group::expand(&input).unwrap_or_else(syn::Error::into_compile_error).into()
}
