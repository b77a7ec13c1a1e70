//! What the header promises about sizes, for the compiler and a test to hold the library to.

use shvhub_device::Login;

use crate::device::Handle;

const WORD: usize = size_of::<usize>();
const MEMORY: usize = 68 * WORD;
const MEMORY_WITH_SLOTS: usize = MEMORY + 160 + 44 * WORD;
pub(crate) const BUS_MEMORY: usize = 72 + 14 * WORD;

/// What `SHV_MEMORY` leaves for a device and its link, after the rest of the state, a bit for each of
/// 64 nodes, and padding at two places.
pub(crate) const fn room_for_device(has_slots: bool) -> usize {
    (if has_slots { MEMORY_WITH_SLOTS } else { MEMORY }) - size_of::<Handle>() - size_of::<Login>() - 8 - 2 * 7
}

/// `tests/misuse.c` lists the same figures in the same order. The build script hides this symbol.
#[cfg(not(target_os = "none"))]
#[unsafe(no_mangle)]
#[rustfmt::skip]
static layout_for_tests: [usize; 33] = {
    use core::mem::offset_of as at;

    use crate::types::{Bytes, Config, Event, File, Node, Request, Updater, Writer};
    [
        MEMORY, MEMORY_WITH_SLOTS, BUS_MEMORY,
        size_of::<Bytes>(), size_of::<Bytes>(), size_of::<Writer>(), size_of::<Updater>(),
        size_of::<File>(), at!(File, erase), at!(File, page_size),
        size_of::<Request>(), at!(Request, result), at!(Request, message), at!(Request, access),
        size_of::<Event>(), at!(Event, status), at!(Event, value), at!(Event, source),
        size_of::<Node>(), at!(Node, kind), at!(Node, context), at!(Node, handlers), at!(Node, access), at!(Node, places),
        size_of::<Config>(), at!(Config, link), at!(Config, write), at!(Config, login), at!(Config, mount_point),
        at!(Config, token_size), at!(Config, receive_window), at!(Config, segment_size), at!(Config, end_sending),
    ]
};
