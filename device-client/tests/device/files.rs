//! File nodes, in RAM and in a model of NOR flash.

use embedded_storage::nor_flash::{self, ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use shvhub_device::NorFile;
use shvhub_device::chainpack::Value;

use crate::bench::Bench;

/// Refuses unaligned access, and a second write to a word without an erase.
pub(crate) struct StrictFlash {
    bytes: Vec<u8>,
    programmed: Vec<bool>,
    erased: u8,
}

impl Default for StrictFlash {
    fn default() -> Self {
        Self { bytes: vec![0x55; 1280], programmed: vec![true; 1280], erased: 0xff }
    }
}

impl ErrorType for StrictFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for StrictFlash {
    const READ_SIZE: usize = 4;

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Self::Error> {
        nor_flash::check_read(self, offset, buffer.len())?;
        buffer.copy_from_slice(&self.bytes[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.bytes.len()
    }
}

impl NorFlash for StrictFlash {
    const WRITE_SIZE: usize = 8;
    const ERASE_SIZE: usize = 256;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        nor_flash::check_erase(self, from, to)?;
        self.bytes[from as usize..to as usize].fill(self.erased);
        self.programmed[from as usize..to as usize].fill(false);
        Ok(())
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Self::Error> {
        nor_flash::check_write(self, offset, data.len())?;
        let range = offset as usize..offset as usize + data.len();
        assert!(!self.programmed[range.clone()].contains(&true), "written twice at {offset}");
        self.bytes[range.clone()].copy_from_slice(data);
        self.programmed[range].fill(true);
        Ok(())
    }
}

#[test]
fn a_file_in_ram_has_every_method() {
    let mut bench = Bench::online();
    for (method, param, expected) in [
        ("write", r#"[0,b"1234"]"#, "null"),
        ("append", r#"b"56789""#, "null"),
        ("size", "null", "9"),
        // The check value of CRC-32/ISO-HDLC.
        ("crc", "null", "3421780262u"),
        ("crc", "[0,4000000000]", "3421780262u"),
        ("crc", "[4000000000,null]", "0u"),
        ("read", "[7,100]", r#"b"89""#),
        ("read", "[50,1]", r#"b"""#),
        ("truncate", "2", "null"),
        ("write", r#"[3,b"x"]"#, "null"),
        ("read", "[0,9]", r#"b"12\00x""#),
        ("write", r#"[64,b"x"]"#, "error 8"),
        ("write", r#"[4294967295,b"x"]"#, "error 3"),
        ("read", "[-1,1]", "error 3"),
        ("size", "null", "4"),
    ] {
        assert_eq!(bench.call(&format!("notes:{method}"), param), expected, "{method} {param}");
    }
}

#[test]
fn flash_takes_a_file_in_order_even_if_every_write_comes_twice() {
    let mut bench = Bench::online();
    let stat: Value = bench.call("firmware:stat", "null").parse().unwrap();
    let [kind, size, page, max_write, erase] =
        [0, 1, 2, 5, 7].map(|key| stat.int_field(key).unwrap().as_int().unwrap());
    assert_eq!((kind, size, page, max_write % page, erase), (1, 768, 8, 0, 256));

    // Every byte needs an escape, which is the worst case for the buffers.
    let image: Vec<u8> = (0..701).map(|index| [0xa2, 0xa3, 0xaa][index % 3]).collect();
    for (index, chunk) in image.chunks(max_write as usize).enumerate() {
        let param = format!("[{},{}]", index as i64 * max_write, Value::Blob(chunk.into()));
        assert_eq!([bench.call("firmware:write", &param), bench.call("firmware:write", &param)], ["null"; 2]);
    }
    let mut read_back = vec![image[0]];
    while read_back.len() < image.len() {
        let chunk = bench.call("firmware:read", &format!("[{},{}]", read_back.len(), image.len() - read_back.len()));
        read_back.extend(chunk.parse::<Value>().unwrap().as_blob().unwrap());
    }
    let file = &mut bench.device.app_mut().flash;
    assert_eq!((read_back, file.written()), (image, 701));
    let bytes = &file.flash().bytes;
    assert!(bytes[..256].iter().chain(&bytes[1024..]).all(|&byte| byte == 0x55), "outside the region");
}

#[test]
fn flash_refuses_what_would_damage_it() {
    let mut bench = Bench::online();
    assert_eq!(bench.call("firmware:write", r#"[8,b"unerased"]"#), "error 8");
    assert_eq!(bench.call("firmware:write", r#"[1,b"x"]"#), "error 3");
    assert_eq!(bench.call("firmware:write", r#"[768,b"x"]"#), "error 3");
    assert_eq!(bench.call("firmware:truncate", "0"), "error 2");
    assert!(NorFile::new(StrictFlash::default(), 8..264).is_none());
    assert!(NorFile::new(StrictFlash::default(), 0..2048).is_none());
}

#[test]
fn flash_that_erases_to_zero_takes_a_file_and_still_guards_it() {
    use shvhub_device::Storage;
    let mut file = NorFile::new(StrictFlash { erased: 0, ..StrictFlash::default() }, 256..1024).unwrap();
    let content: Vec<u8> = (0..=255).rev().cycle().take(596).collect();
    for (index, part) in content.chunks(40).enumerate() {
        file.write(40 * index as u32, part).unwrap();
    }
    let mut stored = vec![1; 600];
    file.read(0, &mut stored).unwrap();
    assert_eq!(stored, [content, vec![0; 4]].concat());
    assert!(file.write(520, &[1; 8]).is_err());
}
