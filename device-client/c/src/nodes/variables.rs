//! Properties that are bound to a variable.

use shvhub_device::__private::decode_units;
use shvhub_device::Error;
use shvhub_device::chainpack::{self, Decimal, Raw};

use super::{Behaviour, Get, Kind, Outcome, Set};
use crate::app::{App, SET};
use crate::status::to_outcome;
use crate::types::{Chars, Node};
use crate::values::copy_text;

impl Node {
    fn load<T: Copy>(&self) -> T {
        // SAFETY: `is_valid` has found a variable of this size. An interrupt may change it.
        unsafe { self.context.cast::<T>().read_volatile() }
    }

    fn store<T: Copy>(&self, value: T) {
        // SAFETY: as above. The caller has given a level for writing, so it is no constant.
        unsafe { self.context.cast::<T>().write_volatile(value) }
    }

    fn unsigned(&self) -> u64 {
        match self.size {
            1 => self.load::<u8>().into(),
            2 => self.load::<u16>().into(),
            4 => self.load::<u32>().into(),
            _ => self.load(),
        }
    }

    fn signed(&self) -> i64 {
        match self.size {
            1 => self.load::<i8>().into(),
            2 => self.load::<i16>().into(),
            4 => self.load::<i32>().into(),
            _ => self.load(),
        }
    }

    /// The error names the range.
    fn refusal(&self) -> Error {
        Error::invalid_param(self.texts[1].or_empty().trim_ascii_end())
    }

    fn store_integer(&self, app: &App, number: Result<i64, chainpack::Error>, most: i64) -> Outcome {
        match number {
            Ok(number) if (self.least..=most).contains(&number) => match self.size {
                1 => self.store(number as u8),
                2 => self.store(number as u16),
                4 => self.store(number as u32),
                _ => self.store(number),
            },
            Ok(_) | Err(chainpack::Error::OutOfRange) => return Err(self.refusal()),
            Err(error) => return Err(error.into()),
        }
        app.announce(SET, self.context);
        Ok(())
    }

    /// Whether it is an integer that can hold its limits.
    fn holds_limits(&self, is_signed: bool) -> bool {
        let largest_signed: i64 = match self.size {
            1 => i8::MAX.into(),
            2 => i16::MAX.into(),
            4 => i32::MAX.into(),
            8 => i64::MAX,
            _ => return false,
        };
        let (least, most) = if is_signed { (self.least, self.most) } else { (self.least.min(0), self.most >> 1) };
        let smallest = if is_signed { !largest_signed } else { 0 };
        !self.context.is_null() && self.least <= self.most && least >= smallest && most <= largest_signed
    }

    /// The number of an enum's last name.
    fn last_choice(&self) -> i64 {
        self.texts[0].or_empty().bytes().filter(|&byte| byte == b',').count() as i64
    }
}

const fn variable(is_valid: fn(&Node) -> bool, get: Get, set: Set) -> Kind {
    Kind { is_valid, behaviour: Behaviour::Property(get, set) }
}

/// A writer's methods return the writer.
fn done<T>(_: T) -> Outcome {
    Ok(())
}

const SET_INTEGER: Set = |node, app, _, raw| node.store_integer(app, raw.decode(), node.most);

#[unsafe(no_mangle)]
pub static shv_kind_bool: Kind = variable(
    |node| node.holds_limits(false),
    |node, _, _, out| done(out.bool(node.unsigned() != 0)),
    |node, app, _, raw| node.store_integer(app, raw.decode::<bool>().map(i64::from), 1),
);

#[unsafe(no_mangle)]
pub static shv_kind_int: Kind =
    variable(|node| node.holds_limits(true), |node, _, _, out| done(out.int(node.signed())), SET_INTEGER);

#[unsafe(no_mangle)]
pub static shv_kind_uint: Kind =
    variable(|node| node.holds_limits(false), |node, _, _, out| done(out.uint(node.unsigned())), SET_INTEGER);

#[unsafe(no_mangle)]
pub static shv_kind_enum: Kind = variable(
    // Names with numbers of their own would not be checked against those.
    |node| node.holds_limits(false) && !node.texts[0].or_empty().bytes().any(|byte| byte == b':'),
    |node, _, _, out| done(out.int(node.unsigned() as i64)),
    |node, app, _, raw| node.store_integer(app, raw.decode(), node.last_choice()),
);

#[unsafe(no_mangle)]
pub static shv_kind_fixed: Kind = variable(
    |node| node.holds_limits(true) && node.size <= 4 && node.places <= 9,
    |node, _, _, out| done(out.decimal(Decimal::new(node.signed(), -i32::from(node.places)))),
    |node, app, _, raw| node.store_integer(app, decode_units(raw, node.places).map(i64::from), node.most),
);

#[unsafe(no_mangle)]
pub static shv_kind_float: Kind = variable(
    |node| !node.context.is_null() && matches!(node.size, 4 | 8) && node.least <= node.most,
    |node, _, _, out| done(out.double(if node.size == 4 { node.load::<f32>().into() } else { node.load() })),
    |node, app, _, raw| set_float(node, app, raw),
);

fn set_float(node: &Node, app: &App, raw: Raw<'_>) -> Outcome {
    let number: f64 = raw.decode()?;
    let [least, most] = [node.least, node.most].map(|millionths| millionths as f64 / 1e6);
    match node.size {
        // A float's own value at a limit can lie just beyond it, and has to be accepted when it comes back.
        4 if (least as f32..=most as f32).contains(&(number as f32)) => node.store(number as f32),
        8 if (least..=most).contains(&number) => node.store(number),
        _ => return Err(node.refusal()),
    }
    app.announce(SET, node.context);
    Ok(())
}

#[unsafe(no_mangle)]
pub static shv_kind_text: Kind = variable(
    |node| !node.context.is_null() && node.size > 1,
    |node, _, _, out| {
        // SAFETY: the array has so many bytes.
        let array = unsafe { core::slice::from_raw_parts(node.context.cast::<u8>(), node.size as usize) };
        let text = array.contains(&0).then(|| Chars(node.context.cast()).validated()).flatten();
        done(out.str(text.ok_or(Error::failed("the variable holds no text"))?))
    },
    |node, app, _, raw| {
        // SAFETY: as above.
        let copied = unsafe { copy_text(raw, node.context.cast(), node.size as usize) };
        copied.or_else(|status| to_outcome(status, node.texts[1].get().filter(|_| raw.as_str().is_some())))?;
        app.announce(SET, node.context);
        Ok(())
    },
);
