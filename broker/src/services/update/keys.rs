//! Checking an uploaded image with the configured key files, which takes too long for the host's thread.

use anyhow::{Result, ensure};

use super::{CheckImage, Image, ImageChecked, Updates, read_key_files};
use crate::services::host::backends::Blocking;

fn check(CheckImage { bytes, key_files, .. }: CheckImage) -> Result<Image> {
    ensure!(!key_files.is_empty(), "the configuration has no public key in `update.keyFiles`");
    Image::check(bytes, &read_key_files(&key_files)?)
}

pub(in crate::services) fn backend() -> Blocking<Updates> {
    Blocking::new(|command: CheckImage| {
        let number = command.number;
        ImageChecked { number, image: check(command).map_err(|error| format!("{error:#}")) }
    })
}
