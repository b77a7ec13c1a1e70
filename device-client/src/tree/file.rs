use shvhub_protocol::framing::serial::Crc32;

use super::{Call, Node};
use crate::chainpack::Blob;
use crate::{Access, Error, FileKind, MethodInfo, Storage};

/// What a `write` request holds besides its path and its data, behind several brokers.
const WRITE_OVERHEAD: usize = 80;

/// A file that callers can check, read and write (SHV "File nodes"). Its `dir` needs a transmit
/// buffer of 512 bytes; larger buffers make transfers faster.
pub struct File<A, S> {
    path: &'static str,
    methods: [MethodInfo; 7],
    storage: fn(&mut A) -> &mut S,
}

impl<A, S: Storage> File<A, S> {
    /// A file that needs Read access to read, and Write access to change.
    pub const fn new(path: &'static str, storage: fn(&mut A) -> &mut S) -> Self {
        Self { path, methods: methods(Access::READ, Access::WRITE), storage }
    }

    /// Demands other levels for reading and for changing.
    #[must_use]
    pub const fn access(mut self, read: Access, write: Access) -> Self {
        self.methods = methods(read, write);
        self
    }
}

const fn methods(read: Access, write: Access) -> [MethodInfo; 7] {
    [
        MethodInfo::getter("stat", "!stat", read),
        MethodInfo::getter("size", "i(0,)", read),
        MethodInfo::new("crc", "[i(0,):offset,i(0,)|n:size]|n", "u(>32)", read),
        MethodInfo::new("read", "[i(0,):offset,i(0,):size]", "b", read).with_flags(MethodInfo::LARGE_RESULT),
        MethodInfo::new("write", "[i(0,):offset,b:data]", "", write),
        MethodInfo::new("truncate", "i(0,)", "", write),
        MethodInfo::new("append", "b", "", write),
    ]
}

impl<A, S: Storage> Node<A> for File<A, S> {
    fn path(&self) -> &str {
        self.path
    }

    fn methods(&self) -> &[MethodInfo] {
        let count = match S::KIND {
            FileKind::ReadOnly => 4,
            FileKind::FixedSize | FileKind::Flash { .. } => 5,
            FileKind::Resizable => 7,
        };
        self.methods.get(..count).unwrap_or_default()
    }

    fn call(&self, method: usize, app: &mut A, call: &mut Call<'_>) -> Result<(), Error> {
        let storage = (self.storage)(app);
        let size = storage.size();
        match method {
            0 => stat(storage.shv_layout(), size, self.path, call),
            1 => call.reply(&i64::from(size)),
            2 => {
                let (offset, length) = call.param::<Option<(u32, Option<u32>)>>()?.unwrap_or_default();
                let length = length.unwrap_or(u32::MAX).min(size.saturating_sub(offset));
                call.reply(&crc(storage, offset, length)?)
            }
            3 => {
                let (offset, length): (u32, u32) = call.param()?;
                let available = length.min(size.saturating_sub(offset)) as usize;
                let length = available.min(call.blob_room().max(1));
                let data = call.writer().blob_header(length).sink().reserve(length)?;
                if length == 0 { Ok(()) } else { storage.read(offset, data) }
            }
            4 => call.param().and_then(|(offset, Blob(data))| write(storage, offset, data)),
            5 => storage.truncate(call.param()?),
            _ => call.param().and_then(|Blob(data)| write(storage, size, data)),
        }
    }
}

fn stat((kind, page): (FileKind, u32), size: u32, path: &str, call: &mut Call<'_>) -> Result<(), Error> {
    let page = page.max(1) as usize;
    let max_write = call.rx_capacity.saturating_sub(WRITE_OVERHEAD + path.len()) / page * page;
    let max_read = call.blob_room();
    let erase_size = if let FileKind::Flash { erase_size } = kind { Some(erase_size) } else { None };
    let out = call.writer().imap().small_int(0).small_int(erase_size.is_some().into());
    for (key, number) in [(1, size as usize), (2, page), (5, max_write), (6, max_read)] {
        out.small_int(key).int(number as i64);
    }
    if let Some(erase_size) = erase_size {
        out.small_int(7).int(erase_size.into());
    }
    out.end();
    Ok(())
}

fn crc(storage: &mut impl Storage, offset: u32, length: u32) -> Result<u32, Error> {
    let mut crc = Crc32::new();
    let mut buffer = [0; 32];
    let end = offset + length;
    for start in (offset..end).step_by(buffer.len()) {
        let chunk = buffer.get_mut(..(end - start).min(32) as usize).unwrap_or_default();
        storage.read(start, chunk)?;
        crc.update(chunk);
    }
    Ok(crc.value())
}

fn write<S: Storage>(storage: &mut S, offset: u32, data: &[u8]) -> Result<(), Error> {
    let limit = if storage.shv_layout().0 == FileKind::Resizable { u32::MAX } else { storage.size() };
    match u32::try_from(data.len()).ok().and_then(|length| offset.checked_add(length)) {
        Some(end) if end <= limit => storage.write(offset, data),
        _ => Err(Error::invalid_param("past the end of the file")),
    }
}
