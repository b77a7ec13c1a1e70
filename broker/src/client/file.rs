//! What is the same in every transfer through a file node.

use shvhub_chainpack::Value;
use shvhub_protocol::framing::serial::Crc32;

/// For a device that does not say what it takes.
const DEFAULT_CHUNK: usize = 1024;
const LARGEST_CHUNK: usize = 64 * 1024;
/// The longest stretch that a slow processor is asked to check in one call.
const CRC_SPAN: usize = 64 * 1024;

/// The result of `stat`.
pub(crate) struct Stat(Value);

impl Stat {
    /// `None` if it is not that of a file.
    pub(crate) fn new(result: Value) -> Option<Self> {
        result.int_field(1).is_some().then_some(Self(result))
    }

    pub(crate) fn size(&self) -> usize {
        self.number(1).unwrap_or(0)
    }

    pub(crate) fn read_size(&self) -> usize {
        self.chunk(6)
    }

    pub(crate) fn write_size(&self) -> usize {
        self.chunk(5)
    }

    fn number(&self, key: i64) -> Option<usize> {
        self.0.int_field(key)?.as_int()?.try_into().ok().filter(|&number| number > 0)
    }

    /// Whole pages, within the limit under `key`.
    fn chunk(&self, key: i64) -> usize {
        let page = self.number(2).unwrap_or(1);
        let most = self.number(key).unwrap_or(page.max(DEFAULT_CHUNK)).min(LARGEST_CHUNK);
        if most > page { most / page * page } else { most }
    }
}

/// The parameter of `read` and of `crc`.
pub(crate) fn range(offset: usize, length: usize) -> Value {
    [offset as i64, length as i64].into_iter().collect()
}

/// The parameter of `write`.
pub(crate) fn piece(offset: usize, bytes: &[u8]) -> Value {
    Value::List(vec![Value::Int(offset as i64), Value::Blob(bytes.into())])
}

/// The parts of `content` that are each checked with one call of `crc`.
pub(crate) fn crc_spans(content: &[u8]) -> impl Iterator<Item = CrcSpan<'_>> {
    (0..).step_by(CRC_SPAN).zip(content.chunks(CRC_SPAN)).map(|(offset, bytes)| CrcSpan { offset, bytes })
}

pub(crate) struct CrcSpan<'a> {
    offset: usize,
    bytes: &'a [u8],
}

impl CrcSpan<'_> {
    pub(crate) fn param(&self) -> Value {
        range(self.offset, self.bytes.len())
    }

    pub(crate) fn matches(&self, result: &Value) -> bool {
        let mut crc = Crc32::new();
        crc.update(self.bytes);
        // Some devices send it as a signed 32-bit number.
        result.as_int().map(|theirs| theirs as u32) == Some(crc.value())
    }
}
