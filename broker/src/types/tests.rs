use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use shvhub_chainpack::Value;

use super::{Given, Type};

const PLAN: &str = "i{i[import,export:4]:mode,d(0.5,63,2)A:limit,u(600)s|n:delay:5}";
const STATUS: &str = "u[i[OK,STARTUP,ERROR]:status,b:debug,u(24,32):outOf:4]";

fn read(description: &str, text: &str) -> String {
    Type::of(description).read(&Given::Word(text.into()), None).map_or_else(|why| why, |value| value.to_string())
}

#[test]
fn values_are_shown_with_their_meaning_and_read_back() {
    for (description, cpon, shown) in [
        ("fHz", "49.97999954223633p0", "49.98 Hz"),
        ("f", "0.00001234p0", "0.00001234"),
        ("f", "0.1p0", "0.1"),
        ("d(,,2)km per h", "-0.05", "-0.05 km per h"),
        ("u%", "53u", "53 %"),
        ("i[fail:-1,success]", "-1", "fail"),
        ("s", r#""a, \"b\"""#, r#""a, \"b\"""#),
        ("t", r#"d"2030-01-31T12:00:00Z""#, "2030-01-31T12:00:00.000Z"),
        ("[dV](2)", "[1.5,2.25]", "[1.5 V, 2.25 V]"),
        ("[i:id,s|n:name]", "[1,null]", "{id: 1}"),
        ("{i°C}", r#"{"a:b":1}"#, r#"{"a:b": 1 °C}"#),
        ("i{b}", "i{7:true}", "{7: true}"),
        (PLAN, "i{0:4,1:16.00,5:3u}", "{mode: export, limit: 16.00 A, delay: 3 s}"),
        (STATUS, "38u", "{status: ERROR, debug: true, outOf: 26}"),
        ("i[a,b]|n", "null", "null"),
    ] {
        let (kind, value) = (Type::of(description), cpon.parse::<Value>().unwrap());
        assert_eq!(kind.show(&value), shown);
        assert_eq!(kind.show(&read(description, shown).parse().expect(shown)), shown);
    }
}

#[test]
fn a_value_that_its_description_does_not_cover_is_shown_whole() {
    for (description, cpon, shown) in [
        ("i[a,b]", "7", "7"),
        ("iV", r#""off""#, r#""off""#),
        (PLAN, "i{0:4,9:1}", "{0: 4, 9: 1}"),
        ("DirParam", "[1u,0x1p-1]", "[1, 0.5]"),
        ("double", "2", "2"),
        ("int32", "2", "2"),
        ("", "1e-400", "1e-400"),
    ] {
        assert_eq!(Type::of(description).show(&cpon.parse().unwrap()), shown);
    }
}

#[test]
fn what_people_type_needs_no_quotes_or_suffixes() {
    for (description, text, cpon) in [
        ("s", "south", r#""south""#),
        ("s", "007", r#""007""#),
        ("s|n", "null", "null"),
        ("s|n", r#""null""#, r#""null""#),
        ("s|i", "5", "5"),
        ("i[import,export]", "Export", "1"),
        ("i[import,export]", "1", "1"),
        ("u", "5", "5u"),
        ("u", "5u", "5u"),
        ("u", "0x10", "16u"),
        ("iV", "230V", "230"),
        ("f", "1.25", "1.25p0"),
        ("d(0,2,3)", "1.25", "1.250"),
        ("d(1000,2000,-2)", "1100", "11e2"),
        ("b", "On", "true"),
        ("x(2)", "6162", r#"b"ab""#),
        ("[u]", "1, 2", "[1u,2u]"),
        ("[u]", "1", "[1u]"),
        ("[u]", "", "[]"),
        ("[s]|n", "null", "null"),
        (PLAN, "mode=export,limit=10", "i{0:4,1:10.00}"),
        (PLAN, "i{0:0,1:1,5:2}", "i{0:0,1:1.00,5:2u}"),
        ("", "south", r#""south""#),
        ("?", "i{1:2u}", "i{1:2u}"),
    ] {
        assert_eq!(read(description, text), cpon, "{description} {text}");
    }
}

#[test]
fn a_wrong_value_is_told_what_is_allowed() {
    for (description, text, message) in [
        ("i(5,35)°C", "36", "expected a whole number from 5 to 35 °C"),
        ("i", "1.5", "expected a whole number"),
        ("u", "-1", "expected a whole number at least 0"),
        ("d(0,2,1)", "1.25", "expected a number from 0 to 2, in steps of 0.1"),
        ("fV", "NaN", "expected a number in V"),
        ("s(0,2)", "abc", "expected text of 0 to 2 characters"),
        ("b|n", "2", "expected true or false, or null"),
        ("[b](2)", "on,5", "item 2: expected true or false"),
        (PLAN, "mode=up", "mode: expected one of import, export"),
        (PLAN, "mode=import", "limit: expected a number from 0.5 to 63 A, in steps of 0.01"),
        (PLAN, "mod=import", "there is no field `mod`; there are mode, limit, delay"),
    ] {
        assert_eq!(read(description, text), message);
    }
}

#[test]
fn fields_that_are_left_out_keep_their_values() {
    for (description, present, text, cpon) in [
        (PLAN, "i{0:4,1:16.00,5:3u}", "limit=2", "i{0:4,1:2.00,5:3u}"),
        (STATUS, "38u", "debug=off", "34u"),
        (PLAN, "i{0:4,1:16.00,5:3u,9:1}", "limit=2", "i{0:4,1:2.00,5:3u,9:1}"),
        (STATUS, "0x100000026u", "debug=off", "4294967330u"),
    ] {
        let read = Type::of(description).read(&Given::Word(text.into()), Some(&present.parse().unwrap()));
        assert_eq!(read.unwrap().to_string(), cpon);
    }
}

#[test]
fn a_description_that_is_too_deep_or_too_wide_means_any() {
    for description in
        [format!("{}b{}", "[".repeat(4000), "]".repeat(4000)), "u[u(>64):a,b:b]".into(), "i(^127,)".into()]
    {
        assert_eq!(Type::of(&description), Type::Any);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn no_description_or_text_makes_it_panic(
        description in r"(u\[|i\{|i\[|[\[{(,|)]|[iudbsxé]|:a|:-?[>^]?(0|63|64|9223372036854775807)|[\]}]){0,12}",
        text in r#"([\[\]{}",:=\\é.e-]|a|9223372036854775807|2147483647|0|null){0,8}"#,
    ) {
        let kind = Type::of(&description);
        let value = kind.read(&Given::Word(text), Some(&Value::UInt(u64::MAX))).unwrap_or(Value::UInt(u64::MAX));
        prop_assert!(!kind.show(&value).is_empty());
    }
}
