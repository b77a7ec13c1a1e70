//! What a mistake in a declaration is told.

fn complaint(expand: fn(&syn::DeriveInput) -> syn::Result<proc_macro2::TokenStream>, source: &str) -> String {
    expand(&syn::parse_str(source).unwrap()).unwrap_err().to_string()
}

#[test]
fn a_type_without_an_shv_form_is_told_what_to_change() {
    for (source, words) in [
        ("struct A(u8, u8);", "needs named fields"),
        ("struct A<T> { a: T }", "no other parameters"),
        ("enum A { B(u8) }", "carries no data"),
        ("enum A { B = 1 + 1 }", "plain decimal number"),
        ("struct A { #[shv(range = 1..5)] a: u8 }", "write `..=`"),
        ("struct A { #[shv(range = 5..=1)] a: u8 }", "is empty"),
        ("struct A { #[shv(range = 0..=1e3)] a: f32 }", "plain decimal number"),
        (r#"struct A { #[shv(unit = "kg(net)")] a: u8 }"#, "nor contain any of"),
        (r#"struct A { #[shv(units = "V")] a: u8 }"#, "takes only `range`, `unit`"),
        ("struct A { a: u8, #[shv(key = 0)] b: u8 }", "`0` is used twice"),
        (r#"struct A(#[shv(unit = "V")] u8);"#, "put them on the struct"),
    ] {
        let said = complaint(crate::typed::expand, source);
        assert!(said.contains(words), "{source}: {said}");
    }
}

#[test]
fn a_group_whose_attribute_would_do_nothing_is_refused() {
    for (source, words) in [
        ("enum A { B }", "named fields"),
        ("struct A { #[shv(settable)] a: u8 }", "not `Tracked<…>`"),
        ("struct A { #[shv(on_set = f)] a: Tracked<u8> }", "need `settable`"),
        ("struct A { #[shv(deadband = 0)] a: Tracked<u8> }", "above 0"),
        (r#"struct A { #[shv(names = ["a"])] a: [B; 1] }"#, "add `group`"),
        (r#"struct A { #[shv(group, names = ["a"])] a: B }"#, "only an array"),
        (r#"struct A { #[shv(group, names = ["a", "a"])] a: [B; 2] }"#, "used twice"),
        (r#"struct A { a_b: Tracked<u8>, #[shv(rename = "aB")] c: Tracked<u8> }"#, "`aB` is used twice"),
    ] {
        let said = complaint(crate::group::expand, source);
        assert!(said.contains(words), "{source}: {said}");
    }
}
