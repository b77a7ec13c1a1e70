//! Decoding what a device has sent, at a bounded cost. As a tree, a value can take 200 times its encoded size.

use shvhub_chainpack::{Container, Raw, Reader, Token, Value};

use super::Failure;

/// The most memory that one decoded value may take.
const MAX_COST: usize = 4 << 20;
/// A `Value` in a List that has grown by doubling.
const COST_OF_A_VALUE: usize = 2 * size_of::<Value>();
/// The first entry of a B-tree allocates room for eleven.
const COST_OF_A_MAP: usize = 700;

/// Stops counting once it is over the limit.
fn is_affordable(value: Raw<'_>) -> bool {
    let mut reader = Reader::new(value.bytes());
    let mut cost = 0;
    while let Ok(token) = reader.token() {
        cost += match token {
            Token::End => 0,
            Token::Begin(Container::List) => 4 * size_of::<Value>(),
            Token::Begin(_) => COST_OF_A_MAP,
            _ => COST_OF_A_VALUE,
        };
        if cost + value.bytes().len() > MAX_COST {
            return false;
        }
    }
    true
}

pub(crate) fn decode(value: Raw<'_>) -> Result<Value, Failure> {
    if value.bytes().len() > MAX_COST / COST_OF_A_MAP && !is_affordable(value) {
        return Err(Failure::TooCostly);
    }
    value.decode().map_err(Failure::Unreadable)
}

#[test]
fn a_value_is_refused_by_what_its_tree_would_take_and_not_by_its_size() {
    let decoded = |value: Value| decode(Raw::new(&value.to_chainpack()).unwrap()).is_ok();
    let small_map = Value::IMap([(1, Value::Null)].into());
    assert!(decoded("x".repeat(1 << 20).into()));
    assert!(decoded(Value::List(vec![Value::Int(1); 32 * 1024])));
    assert!(!decoded(Value::List(vec![small_map; 8 * 1024])));
    assert!(!decoded("x".repeat(5 << 20).into()));
}
