use core::ops::Range;

use embassy_futures::block_on;
use embedded_storage::nor_flash::{ErrorType, NorFlash, ReadNorFlash};
use embedded_storage_async::nor_flash as asynchronous;
use sequential_storage::cache::{Cache, Uncached};
use sequential_storage::map::{MapConfig, MapStorage};
use shvhub_protocol::framing::serial::Crc32;

use crate::chainpack::{Decode, Encode, Raw, Sink, SliceSink, Writer};
use crate::group::{Place, Trail};
use crate::link::Draft;
use crate::{Application, Error};

const TOO_LARGE: Error = Error::failed("the setting is larger than the buffer of `Settings`");
/// Flash is written in words of up to this many bytes, and a key takes four more.
const BESIDE_A_VALUE: usize = 36;

/// Values that outlast a reboot, in two or more erase blocks of NOR flash that erases to `0xFF`.
///
/// It keeps the properties that a [`Group`](crate::Group) marks with `keep`, and whatever else is
/// [`put`](Self::put) under a name. Writes are spread over the blocks, and a power cut leaves each
/// value as it was before or after. `N` is the most bytes that one value takes in ChainPack, and 36 more.
///
/// A value is found by the CRC-32 of its path or name. So a property that is renamed or moved starts
/// with its default, and so does one whose stored value no longer has the right type or range.
pub struct Settings<F: NorFlash, const N: usize = 128> {
    map: MapStorage<u32, Blocking<F>, Cache<Uncached, Uncached, Uncached, u32>>,
    buffer: Aligned<N>,
}

/// Some flash drivers read whole words into their buffer.
#[repr(align(4))]
struct Aligned<const N: usize>([u8; N]);

impl<F: NorFlash, const N: usize> Settings<F, N> {
    /// Returns `None` unless `region` is at least two whole erase blocks.
    pub fn new(flash: F, region: Range<u32>) -> Option<Self> {
        const { assert!(N > BESIDE_A_VALUE) };
        let fits = region.start < region.end && region.end as usize <= flash.capacity();
        let config = MapConfig::try_new(fits.then_some(region)?).ok()?;
        Some(Self { map: MapStorage::new(Blocking(flash), config, Cache::new_uncached()), buffer: Aligned([0; N]) })
    }

    /// Gives each kept property its stored value. Call it once, at start-up. A region that holds
    /// something else, as a new chip's may, is erased.
    pub fn load<A: Application>(&mut self, app: &mut A) -> Result<(), Error> {
        for_each_kept(app, |key, place| {
            if let Some(stored) = self.fetch(key)? {
                place.assign(stored).ok();
            }
            place.note_saved();
            Ok(())
        })
    }

    /// Stores each kept property that has changed. That costs nothing if none has, so call it in
    /// the main loop, or every few minutes where a counter is kept. What fails is tried again next time.
    pub fn save<A: Application>(&mut self, app: &mut A) -> Result<(), Error> {
        let mut outcome = Ok(());
        walk_kept(app, &mut |path, place| {
            if place.is_unsaved() {
                let stored = self.store(key_of(path), &mut |out| place.show(out));
                outcome = outcome.and(stored.map(|()| place.note_saved()));
            }
        });
        outcome
    }

    /// The value that was [`put`](Self::put) under `name`, if there is one of this type.
    pub fn get<'s, T: Decode<'s>>(&'s mut self, name: &str) -> Result<Option<T>, Error> {
        Ok(self.fetch(key_of(&Trail::ROOT.join(name)))?.and_then(|stored| stored.decode().ok()))
    }

    /// Stores a value, such as a token. It is in flash when this returns.
    pub fn put<T: Encode + ?Sized>(&mut self, name: &str, value: &T) -> Result<(), Error> {
        self.store(key_of(&Trail::ROOT.join(name)), &mut |out| value.encode(out))
    }

    /// Forgets everything, as for a reset to the factory's settings.
    pub fn clear(&mut self) -> Result<(), Error> {
        block_on(self.map.erase_all()).map_err(explain)
    }

    fn fetch(&mut self, key: u32) -> Result<Option<Raw<'_>>, Error> {
        match block_on(self.map.fetch_item::<&[u8]>(&mut self.buffer.0, &key)) {
            Ok(stored) => Ok(stored.and_then(|bytes| Raw::new(bytes).ok())),
            // It has tried to repair what a power cut can cause, so this is no map at all.
            Err(sequential_storage::Error::Corrupted { .. }) => {
                block_on(self.map.erase_all()).map(|()| None).map_err(explain)
            }
            Err(error) => Err(explain(error)),
        }
    }

    fn store(&mut self, key: u32, write: &mut dyn FnMut(&mut Draft<'_>)) -> Result<(), Error> {
        let mut encoded = [0; N];
        let mut out = Writer::new(SliceSink::new(encoded.get_mut(BESIDE_A_VALUE..).unwrap_or_default()));
        write(&mut out);
        let value = out.into_sink().finish().map_err(|_| TOO_LARGE)?;
        // Setting the same value again must not wear the flash.
        if self.fetch(key)?.is_some_and(|stored| stored.bytes() == value) {
            return Ok(());
        }
        block_on(self.map.store_item(&mut self.buffer.0, &key, &value)).map_err(explain)
    }
}

fn walk_kept<A: Application>(app: &mut A, visit: &mut crate::group::Visit<'_>) {
    for branch in A::TREE.iter().filter_map(|node| node.branch()) {
        branch.properties(app, &mut |path, place| {
            if place.is_kept() {
                visit(path, place);
            }
        });
    }
}

/// Goes on after an error, and returns the first.
fn for_each_kept<A: Application>(
    app: &mut A,
    mut act: impl FnMut(u32, &mut dyn Place) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut outcome = Ok(());
    walk_kept(app, &mut |path, place| outcome = outcome.and(act(key_of(path), place)));
    outcome
}

fn key_of(path: &Trail<'_>) -> u32 {
    struct Checksum(Crc32);

    impl Sink for Checksum {
        fn put(&mut self, bytes: &[u8]) {
            self.0.update(bytes);
        }
    }

    let mut checksum = Checksum(Crc32::new());
    path.write(&mut checksum);
    checksum.0.value()
}

fn explain<E>(error: sequential_storage::Error<E>) -> Error {
    match error {
        sequential_storage::Error::FullStorage => Error::failed("the flash for settings is full"),
        sequential_storage::Error::BufferTooSmall(_) => TOO_LARGE,
        _ => super::FLASH_FAILED,
    }
}

/// sequential-storage takes the asynchronous traits. Over this, its futures never have to wait.
struct Blocking<F>(F);

impl<F: ErrorType> ErrorType for Blocking<F> {
    type Error = F::Error;
}

impl<F: ReadNorFlash> asynchronous::ReadNorFlash for Blocking<F> {
    const READ_SIZE: usize = F::READ_SIZE;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), F::Error> {
        self.0.read(offset, bytes)
    }

    fn capacity(&self) -> usize {
        self.0.capacity()
    }
}

impl<F: NorFlash> asynchronous::NorFlash for Blocking<F> {
    const WRITE_SIZE: usize = F::WRITE_SIZE;
    const ERASE_SIZE: usize = F::ERASE_SIZE;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), F::Error> {
        self.0.erase(from, to)
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), F::Error> {
        self.0.write(offset, bytes)
    }
}
