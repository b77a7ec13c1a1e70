//! `shv_get_…` and `shv_put_…`.

use shvhub_device::__private::decode_units;
use shvhub_device::chainpack::{self, Blob, DateTime, Decimal, Raw, SliceSink};

use crate::status::{ARGUMENT, OK, OUT_OF_RANGE, WRONG_TYPE, flattened, of_decoding};
use crate::types::{Bytes, Chars, Writer};

fn checked(value: Option<&Bytes>) -> Result<Raw<'_>, i32> {
    value.ok_or(ARGUMENT)?.value()
}

/// `result` is a pointer, since it may point to memory that is not initialised, or to the value itself.
unsafe fn get<T>(
    value: *const Bytes,
    result: *mut T,
    read: impl FnOnce(Raw<'_>) -> Result<T, chainpack::Error>,
) -> i32 {
    flattened(|| {
        // SAFETY: both are null or valid.
        unsafe {
            let found = read(checked(value.as_ref().filter(|_| !result.is_null()))?).map_err(of_decoding)?;
            result.write(found);
        }
        Ok(OK)
    })
}

macro_rules! getters {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty = $read:expr;)*) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(value: *const Bytes, $($argument: $kind,)* result: *mut $result) -> i32 {
            // SAFETY: the caller's promise is passed on.
            unsafe { get(value, result, $read) }
        }
    )*};
}

getters! {
    shv_get_bool() -> bool = |raw| raw.decode();
    shv_get_int() -> i64 = |raw| raw.decode();
    shv_get_double() -> f64 = |raw| raw.decode();
    shv_get_fixed(places: u8) -> i32 = |raw| if places > 9 { Err(chainpack::Error::OutOfRange) } else { decode_units(raw, places) };
    shv_get_item(index: i32) -> Bytes = |raw| {
        let item = match raw.items() {
            Some(mut items) => usize::try_from(index).ok().and_then(|index| items.nth(index)),
            None => raw.entries().map(|_| raw.int_field(index.into())).ok_or(chainpack::Error::WrongType)?,
        };
        Ok(Bytes::of(item.unwrap_or_default().bytes()))
    };
    shv_get_field(name: Chars) -> Bytes = |raw| {
        let name = raw.entries().and(name.get()).ok_or(chainpack::Error::WrongType)?;
        Ok(Bytes::of(raw.field(name).unwrap_or_default().bytes()))
    };
}

#[unsafe(no_mangle)]
pub extern "C" fn shv_is_null(value: Option<&Bytes>) -> bool {
    checked(value).is_ok_and(Raw::is_null)
}

/// Stores a String with a zero at its end, or nothing.
pub(crate) unsafe fn copy_text(raw: Raw<'_>, buffer: *mut u8, size: usize) -> Result<(), i32> {
    let text = raw.as_str().filter(|text| !text.bytes().any(|byte| byte == 0)).ok_or(WRONG_TYPE)?;
    if text.len() >= size {
        return Err(OUT_OF_RANGE);
    }
    // SAFETY: the buffer has `size` bytes, and is no part of a message.
    unsafe {
        buffer.copy_from_nonoverlapping(text.as_ptr(), text.len());
        buffer.add(text.len()).write(0);
    }
    Ok(())
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn shv_get_text(value: Option<&Bytes>, buffer: *mut u8, size: usize) -> i32 {
    // SAFETY: the caller's promise is passed on.
    flattened(|| unsafe { copy_text(checked(value.filter(|_| !buffer.is_null()))?, buffer, size) }.map(|()| OK))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn shv_get_blob(value: Option<&Bytes>, bytes: *mut *const u8) -> i32 {
    flattened(|| {
        let Blob(blob) = checked(value.filter(|_| !bytes.is_null()))?.decode().map_err(of_decoding)?;
        // SAFETY: it is valid, and not null.
        unsafe { bytes.write(blob.as_ptr()) };
        blob.len().try_into().map_err(|_| OUT_OF_RANGE)
    })
}

type Draft<'b> = chainpack::Writer<SliceSink<'b>>;

#[inline(never)]
fn put(writer: Option<&mut Writer>, write: &dyn Fn(&mut Draft<'_>)) {
    let Some(writer) = writer else { return };
    let free = match writer.size.checked_sub(writer.length).filter(|_| !writer.start.is_null()) {
        // SAFETY: the buffer has `size` bytes. They are only written.
        Some(room) => unsafe { core::slice::from_raw_parts_mut(writer.start.add(writer.length), room) },
        None => &mut [],
    };
    let mut out = Draft::new(SliceSink::new(free));
    write(&mut out);
    writer.length = writer.length.saturating_add(out.sink().position());
}

/// An argument that is no value leaves a byte that is no ChainPack, so that sending fails.
fn spoil<'w, 'b>(out: &'w mut Draft<'b>) -> &'w mut Draft<'b> {
    chainpack::Sink::put_byte(out.sink(), 0xfc);
    out
}

macro_rules! putters {
    ($($name:ident($($argument:ident: $kind:ty),*) = |$out:ident| $write:expr;)*) => {$(
        #[unsafe(no_mangle)]
        pub extern "C" fn $name(writer: Option<&mut Writer>, $($argument: $kind),*) {
            put(writer, &|$out| _ = $write);
        }
    )*};
}

putters! {
    shv_put_null() = |out| out.null();
    shv_put_bool(value: bool) = |out| out.bool(value);
    shv_put_int(value: i64) = |out| out.int(value);
    shv_put_uint(value: u64) = |out| out.uint(value);
    shv_put_fixed(units: i64, places: u8) = |out| out.decimal(Decimal::new(units, -i32::from(places)));
    shv_put_double(value: f64) = |out| out.double(value);
    shv_put_list() = |out| out.list();
    shv_put_map() = |out| out.map();
    shv_put_imap() = |out| out.imap();
    shv_put_end() = |out| out.end();
    shv_put_text(text: Chars) = |out| match text.validated() {
        Some(text) => out.str(text),
        None => spoil(out),
    };
    shv_put_blob(start: *const u8, length: usize) = |out| match (Bytes { start, length }).get() {
        Ok(bytes) => out.blob(bytes),
        Err(_) => spoil(out),
    };
    shv_put_time(unix_millis: i64) = |out| match DateTime::from_unix_millis(unix_millis) {
        Some(time) => out.date_time(time),
        None => spoil(out),
    };
    shv_put_value(value: Option<&Bytes>) = |out| match checked(value) {
        Ok(raw) => out.raw(raw),
        Err(_) => spoil(out),
    };
}
