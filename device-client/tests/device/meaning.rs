//! Derived types, fixed-point numbers and borrowed values.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use shvhub_device::chainpack::{Blob, Decimal, Decode, Encode, Raw, Value, Writer};
use shvhub_device::{Access, Application, BorrowedProperty, Error, Fixed, Method, Property, Tree, Typed};

use crate::bench::{Bench, signals};

#[derive(Clone, Copy, Debug, Default, PartialEq, Typed)]
enum Mode {
    Fault = -1,
    #[default]
    Idle,
    GridExport = 7,
    #[shv(rename = "L1")]
    First,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Typed)]
#[shv(range = -0.5..=63, unit = "A")]
struct Amperes(Fixed<2>);

#[derive(Clone, Debug, Default, PartialEq, Typed)]
struct Plan {
    mode: Mode,
    limits: [Amperes; 2],
    #[shv(range = 1.., unit = "s", key = 5)]
    grace_time: Option<u8>,
    #[shv(range = 0..=1.5, unit = "%")]
    drift: f32,
    r#type: heapless::String<4>,
    #[shv(range = ..=9)]
    steps: heapless::Vec<i8, 3>,
}

#[derive(Debug, PartialEq, Typed)]
struct Note<'a> {
    title: &'a str,
    data: Blob<'a>,
}

#[derive(Default)]
struct Planner {
    plan: Plan,
    label: String,
    key: Vec<u8>,
}

impl Application for Planner {
    const NAME: &str = "planner";
    const VERSION: &str = "1";
    const TREE: Tree<Self> = &[
        &Property::new("plan", |app: &Self| app.plan.clone()).settable(|app, plan| {
            app.plan = plan;
            Ok(())
        }),
        &BorrowedProperty::new("label", |app: &Self| app.label.as_str()).settable(|app, label| {
            app.label = label.into();
            Ok(())
        }),
        &BorrowedProperty::new("key", |app: &Self| app.key.as_slice()),
        &Method::borrowing("", "rekey", Access::COMMAND, |app: &mut Self, key: &[u8]| {
            app.key = key.into();
            Ok(key.len() as u8)
        }),
        &Method::new("", "halve", Access::COMMAND, |_: &mut Self, current: Amperes| {
            Ok(Amperes(Fixed::from_units(current.0.units() / 2)))
        }),
    ];
}

fn decoded<T: for<'r> Decode<'r>>(value: &Value) -> Option<T> {
    Raw::new(&value.to_chainpack()).unwrap().decode().ok()
}

fn from_cpon<T: for<'r> Decode<'r>>(cpon: &str) -> Option<T> {
    decoded(&cpon.parse().unwrap())
}

#[test]
fn descriptions_state_names_ranges_units_and_precision() {
    assert_eq!(Mode::DESCRIPTION, "i[fault:-1,idle,gridExport:7,L1]");
    assert_eq!(
        Plan::DESCRIPTION,
        "i{i[fault:-1,idle,gridExport:7,L1]:mode,[d(-0.5,63,2)A](2):limits,u(1,)s|n:graceTime:5,f%:drift,s(0,4):type,\
         [i(,9)](0,3):steps}"
    );
}

#[test]
fn a_struct_is_set_and_read_back_and_each_error_names_its_limit() {
    let mut bench = Bench::online_with(Planner::default());
    let plan = |change: &str| {
        let Value::IMap(mut plan) = r#"i{0:8,1:[1,-0.5],6:1.5,7:"abcd",8:[9]}"#.parse().unwrap() else { panic!() };
        let Value::IMap(change) = format!("i{{{change}}}").parse().unwrap() else { panic!() };
        plan.extend(change);
        Value::IMap(plan).to_string()
    };
    assert_eq!(bench.call("plan:set", &plan("")), "null");
    for (change, message) in [
        ("0:1", "must be one of -1 (fault), 0 (idle), 7 (gridExport), 8 (L1)"),
        ("1:[1,63.01]", "the value must be from -0.5 to 63 A"),
        ("1:[1,1e30]", "the value must be from -0.5 to 63 A"),
        ("1:[1]", "out of range"),
        ("1:[1,2,3]", "out of range"),
        ("5:0", "graceTime must be at least 1 s"),
        ("6:1.6", "drift must be from 0 to 1.5 %"),
        (r#"7:"abcde""#, "type must have at most 4 bytes"),
        ("8:[1,300]", "steps must be at most 9"),
        ("0:true", "wrong parameter type"),
        ("6:null", "wrong parameter type"),
    ] {
        assert_eq!(bench.refusal("plan:set", &plan(change)), message, "{change}");
    }
    assert_eq!(bench.call("plan:get", "null"), r#"i{0:8,1:[1.00,-0.50],5:null,6:1.5p0,7:"abcd",8:[9]}"#);
    assert_eq!(bench.call(":halve", "5"), "2.50");
    assert_eq!(bench.refusal(":halve", "64"), "the value must be from -0.5 to 63 A");
    assert_eq!(from_cpon::<Amperes>("64"), None, "decoding alone keeps the range too");
    assert_eq!(decoded::<Plan>(&Value::map([("mode", Value::Int(0))])), None);
}

#[test]
fn a_float_that_is_no_number_is_in_no_range() {
    #[derive(Typed)]
    #[shv(range = 0..)]
    struct Gain(f32);
    let encoded = Value::Double(f64::NAN).to_chainpack();
    assert_eq!(
        Gain::check_limits(Raw::new(&encoded).unwrap()),
        Err(Error::invalid_param("the value must be at least 0"))
    );
}

#[test]
fn text_and_bytes_are_borrowed() {
    let mut bench = Bench::online_with(Planner::default());
    assert_eq!(signals(&bench.tell(r#"<8:1,9:"label",10:"set">i{1:"süd"}"#)), [r#"label "süd""#]);
    assert_eq!(bench.call(":rekey", r#"b"abc""#), "3u");
    assert_eq!(bench.call("key:get", "null"), r#"b"abc""#);
    assert_eq!(bench.call("label:set", "5"), "error 3");

    let (note, mut bytes) = (Note { title: "a", data: Blob(b"b") }, Vec::new());
    note.encode(&mut Writer::new(&mut bytes));
    assert_eq!(Raw::new(&bytes).unwrap().decode(), Ok(note));
}

#[test]
fn a_fixed_number_takes_every_kind_of_number_up_to_its_limits() {
    for (cpon, units) in [
        ("50", Some(5000)),
        ("50u", Some(5000)),
        ("-1.255", Some(-126)),
        ("0.00499", Some(0)),
        ("49.97999954223633p0", Some(4998)),
        ("-21474836.48", Some(i32::MIN)),
        ("21474836.48", None),
        ("1e-2000000000", Some(0)),
        ("0e2000000000", Some(0)),
        ("1e2000000000", None),
        (r#""1""#, None),
    ] {
        assert_eq!(from_cpon::<Fixed<2>>(cpon).map(Fixed::units), units, "{cpon}");
    }
    for (double, units) in [(0.0, Some(0)), (5e-324, Some(0)), (f64::NAN, None), (f64::INFINITY, None), (1e300, None)] {
        assert_eq!(decoded::<Fixed<9>>(&Value::Double(double)).map(Fixed::units), units, "{double}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_fixed_number_rounds_as_the_hosts_arithmetic_does(units: i32, fraction in -0.49..0.49, digits: i64, cut in 0..19_u32) {
        let double = (f64::from(units) + fraction) / 1e6;
        prop_assert_eq!(decoded::<Fixed<6>>(&Value::Double(double)).map(Fixed::units), Some(units));

        let scale = 10_i128.pow(cut);
        let rounded = (i128::from(digits).abs() + scale / 2) / scale * i128::from(digits.signum());
        let decimal = Value::Decimal(Decimal::new(digits, -3 - cut as i32));
        prop_assert_eq!(decoded::<Fixed<3>>(&decimal).map(Fixed::units), rounded.try_into().ok());
    }
}
