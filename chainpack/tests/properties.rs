//! Seeded properties over generated values and arbitrary input.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use shvhub_chainpack::{DateTime, Decimal, Error, MetaKey, Raw, Value};

fn values() -> impl Strategy<Value = Value> {
    let any_width = (any::<i64>(), 0..64).prop_map(|(number, shift)| number >> shift);
    let date = (-60_000_000_000_000..250_000_000_000_000i64, any::<bool>(), -63..=63i16).prop_map(
        |(millis, whole, offset)| {
            let millis = if whole { millis / 1000 * 1000 } else { millis };
            DateTime::from_unix_millis(millis).unwrap().with_offset_minutes(offset * 15).unwrap()
        },
    );
    let leaf = prop_oneof![
        any::<Option<bool>>().prop_map(Value::from),
        any_width.clone().prop_map(Value::Int),
        any_width.clone().prop_map(|number| Value::UInt(number as u64)),
        any::<f64>().prop_map(Value::Double),
        (-1e9..1e9).prop_map(Value::Double),
        (any_width, -40..40).prop_map(|(mantissa, exponent)| Decimal::new(mantissa, exponent).into()),
        date.prop_map(Value::DateTime),
        vec(any::<char>(), 0..12).prop_map(|text| Value::String(text.into_iter().collect())),
        vec(any::<u8>(), 0..200).prop_map(Value::Blob),
    ];
    leaf.prop_recursive(4, 40, 5, |inner| {
        let key = prop_oneof![any::<i64>().prop_map(MetaKey::Int), ".{0,4}".prop_map(MetaKey::String)];
        prop_oneof![
            vec(inner.clone(), 0..5).prop_map(Value::List),
            btree_map(".{0,4}", inner.clone(), 0..5).prop_map(Value::Map),
            btree_map(any::<i64>(), inner.clone(), 0..5).prop_map(Value::IMap),
            (btree_map(key, inner.clone(), 0..3), inner).prop_map(|(meta, value)| value.with_meta(meta)),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3755), failure_persistence: None, ..ProptestConfig::with_cases(512) })]

    #[test]
    fn values_survive_every_form(value in values()) {
        prop_assert_eq!(&Value::from_chainpack(&value.to_chainpack()).unwrap(), &value);
        prop_assert_eq!(&value.to_string().parse::<Value>().unwrap(), &value);
        prop_assert_eq!(&format!("{value:#}").parse::<Value>().unwrap(), &value);
    }

    #[test]
    fn a_decimal_is_the_nearest_double_in_json(bits: i64, shift in 0..64, exponent in -30..30) {
        let mantissa = bits >> shift;
        let nearest: f64 = format!("{mantissa}e{exponent}").parse().unwrap();
        let json = serde_json::to_value(Decimal::new(mantissa, exponent)).unwrap();
        prop_assert_eq!(json.as_f64(), Some(nearest));
    }

    #[test]
    fn every_prefix_is_truncated(value in values(), cut in any::<prop::sample::Index>()) {
        let bytes = value.to_chainpack();
        prop_assert!(Raw::new(&bytes).is_ok());
        prop_assert_eq!(Raw::new(&bytes[..cut.index(bytes.len())]), Err(Error::Truncated));
    }

    #[test]
    fn skipping_and_decoding_agree_on_damaged_input(value in values(), at in any::<prop::sample::Index>(), byte in 0x7f..=0xffu8) {
        let mut bytes = value.to_chainpack();
        *at.get_mut(&mut bytes) = byte;
        match Value::from_chainpack(&bytes) {
            Ok(_) => prop_assert!(Raw::new(&bytes).is_ok()),
            Err(Error::InvalidUtf8 | Error::OutOfRange | Error::InvalidKey) => {}
            Err(_) => prop_assert!(Raw::new(&bytes).is_err()),
        }
    }

    #[test]
    fn any_text_is_a_value_or_an_error_inside_it(text in r#"[\[\]{}<>:,"\\/*0-9a-fipux.+é -]{0,12}"#) {
        match text.parse::<Value>() {
            Ok(value) => prop_assert!(value.to_string().parse::<Value>().is_ok()),
            Err(error) => prop_assert!(error.line() == 1 && error.column() <= text.chars().count() + 1),
        }
    }
}
