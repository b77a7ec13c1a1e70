//! Records, and the blocks in which they are stored.
//!
//! A block holds the records of one log in the order of their IDs. Each starts with three numbers in
//! ChainPack's bare form: its series times two, plus one if it has flags; the change of time in
//! milliseconds, doubled and with its sign in the lowest bit; and the length of its value. Then come the
//! value, and perhaps the flags with the skipped IDs and the user. Stored files have this form.

use shvhub_chainpack::{Reader, Writer};

/// A block is closed when it has so many bytes.
const FULL: usize = 16 * 1024;
const KIND_BITS: u64 = 7;
const IS_REPEAT: u64 = 8;
const HAS_USER: u64 = 16;

/// With the numbers that SHV gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    #[default]
    Normal = 1,
    Keep = 2,
    /// Its value is the seconds of the jump.
    TimeJump = 3,
    TimeAmbiguity = 4,
}

impl Kind {
    pub(super) fn from_number(number: i64) -> Option<Self> {
        [Self::Normal, Self::Keep, Self::TimeJump, Self::TimeAmbiguity].into_iter().find(|&kind| kind as i64 == number)
    }

    pub(super) fn has_series(self) -> bool {
        matches!(self, Self::Normal | Self::Keep)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Record<'a> {
    pub(super) id: i64,
    /// What the clock said, in milliseconds.
    pub(super) time: i64,
    pub(super) kind: Kind,
    pub(super) series: usize,
    /// In ChainPack.
    pub(super) value: &'a [u8],
    pub(super) user: Option<&'a str>,
    pub(super) is_repeat: bool,
}

#[derive(Clone)]
pub(super) struct Block {
    pub(super) log: i64,
    pub(super) first_id: i64,
    pub(super) last_id: i64,
    /// Both are the latest time so far, which differs from a record's own only in another program's log.
    pub(super) first_time: i64,
    pub(super) last_time: i64,
    pub(super) data: Vec<u8>,
}

/// A block that takes more records.
#[derive(Clone)]
pub(super) struct OpenBlock {
    pub(super) block: Block,
    previous_time: i64,
}

impl OpenBlock {
    pub(super) fn new(log: i64, first_id: i64, time: i64) -> Self {
        let block = Block { log, first_id, last_id: first_id - 1, first_time: time, last_time: time, data: Vec::new() };
        Self { block, previous_time: time }
    }

    pub(super) fn is_full(&self) -> bool {
        self.block.data.len() >= FULL
    }

    pub(super) fn push(&mut self, record: &Record<'_>) {
        let skipped = record.id - self.block.last_id - 1;
        let has_flags = record.kind != Kind::Normal || record.is_repeat || record.user.is_some() || skipped > 0;
        let change = record.time - std::mem::replace(&mut self.previous_time, record.time);
        self.block.last_id = record.id;
        self.block.last_time = self.block.last_time.max(record.time);

        let mut writer = Writer::new(&mut self.block.data);
        writer.bare_uint(2 * record.series as u64 + u64::from(has_flags));
        writer.bare_uint(2 * change.unsigned_abs() + u64::from(change < 0));
        writer.bare_uint(record.value.len() as u64).sink().extend_from_slice(record.value);
        if has_flags {
            let flag = |is_set: bool, bit| if is_set { bit } else { 0 };
            writer.bare_uint(
                record.kind as u64 | flag(record.is_repeat, IS_REPEAT) | flag(record.user.is_some(), HAS_USER),
            );
            writer.bare_uint(skipped as u64);
        }
        if let Some(user) = record.user {
            writer.bare_uint(user.len() as u64).sink().extend_from_slice(user.as_bytes());
        }
    }
}

#[inline]
fn number(input: &mut &[u8]) -> Option<u64> {
    let mut reader = Reader::new(input);
    let number = reader.bare_uint().ok()?;
    *input = reader.rest();
    Some(number)
}

#[inline]
fn bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(number(input)?).ok()?;
    input.split_off(..length)
}

impl Block {
    /// They end early if the block is damaged.
    pub(super) fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let (mut input, mut id, mut time) = (&self.data[..], self.first_id - 1, self.first_time);
        std::iter::from_fn(move || {
            let (head, change, value) = (number(&mut input)?, number(&mut input)?, bytes(&mut input)?);
            time = time.checked_add(if change % 2 == 0 { (change / 2) as i64 } else { -((change / 2) as i64) })?;
            let (flags, skipped) = if head % 2 == 1 { (number(&mut input)?, number(&mut input)?) } else { (1, 0) };
            id = id.checked_add_unsigned(skipped)?.checked_add(1)?;
            let user = if flags & HAS_USER != 0 { Some(str::from_utf8(bytes(&mut input)?).ok()?) } else { None };
            let kind = Kind::from_number((flags & KIND_BITS) as i64)?;
            Some(Record { id, time, kind, series: (head / 2) as usize, value, user, is_repeat: flags & IS_REPEAT != 0 })
        })
    }
}

#[test]
fn records_have_the_stored_form_and_come_back_as_they_were() {
    let records = [
        Record { id: 7, time: 1000, series: 3, value: &[0x45], ..Record::default() },
        Record { id: 10, time: 998, kind: Kind::Keep, value: &[0x80], user: Some("u"), is_repeat: true, series: 0 },
    ];
    let mut open = OpenBlock::new(1, 7, 1000);
    records.iter().for_each(|record| open.push(record));
    assert_eq!(open.block.data, [6, 0, 1, 0x45, 1, 5, 1, 0x80, 26, 2, 1, b'u']);
    assert_eq!(Vec::from_iter(open.block.records()), records);
}
