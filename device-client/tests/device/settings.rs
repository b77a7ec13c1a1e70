//! Settings in a model of flash that can lose its power in mid-write.

use embedded_storage::nor_flash::{self, ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use shvhub_device::Settings;

use crate::groups::Panel;

#[derive(Clone)]
struct TornFlash {
    bytes: Vec<u8>,
    /// How many more bytes it changes before the power goes.
    budget: usize,
}

impl TornFlash {
    fn filled(byte: u8) -> Self {
        Self { bytes: vec![byte; 768], budget: usize::MAX }
    }

    fn change(&mut self, at: u32, change: impl FnOnce(u8) -> u8) -> Result<(), NorFlashErrorKind> {
        self.budget = self.budget.checked_sub(1).ok_or(NorFlashErrorKind::Other)?;
        self.bytes[at as usize] = change(self.bytes[at as usize]);
        Ok(())
    }

    fn settings(&mut self) -> Settings<&mut Self> {
        Settings::new(self, 0..768).unwrap()
    }

    fn boot(&mut self) -> Panel {
        let mut panel = Panel::default();
        self.settings().load(&mut panel).unwrap();
        panel
    }
}

impl ErrorType for TornFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for TornFlash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, buffer: &mut [u8]) -> Result<(), Self::Error> {
        buffer.copy_from_slice(&self.bytes[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.bytes.len()
    }
}

impl NorFlash for TornFlash {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = 256;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        nor_flash::check_erase(self, from, to)?;
        (from..to).try_for_each(|at| self.change(at, |_| 0xff))
    }

    fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), Self::Error> {
        nor_flash::check_write(self, offset, data.len())?;
        (offset..).zip(data).try_for_each(|(at, byte)| self.change(at, |old| old & byte))
    }
}

#[test]
fn kept_values_come_back_through_their_checks_whatever_the_flash_held_at_first() {
    for first_content in [0xff, 0x00, 0x5a] {
        let mut flash = TornFlash::filled(first_content);
        let mut panel = flash.boot();
        panel.channels[3].limit.set(20);
        panel.channels[4].limit.set(99);
        panel.note.set("north".try_into().unwrap());
        flash.settings().save(&mut panel).unwrap();
        flash.settings().put("token", "secret").unwrap();

        let mut panel = flash.boot();
        let [fourth, fifth] = [3, 4].map(|index| (*panel.channels[index].limit, panel.channels[index].applied));
        assert_eq!((fourth, fifth, panel.note.as_str()), ((20, 20), (0, 0), "north"));
        assert_eq!(flash.settings().get("token"), Ok(Some("secret")));
        assert_eq!(flash.settings().get::<u8>("token"), Ok(None));

        flash.budget = 0;
        panel.channels[3].limit.update(|_| {});
        assert_eq!(flash.settings().save(&mut panel), Ok(()), "an equal value is not written again");
    }
}

#[test]
fn a_value_that_is_too_large_fails_and_keeps_no_other_from_being_saved() {
    let mut flash = TornFlash::filled(0xff);
    let mut panel = flash.boot();
    panel.note.set("x".repeat(200).as_str().try_into().unwrap());
    panel.channels[0].limit.set(5);
    assert!(flash.settings().save(&mut panel).is_err());
    assert_eq!(*flash.boot().channels[0].limit, 5);
}

#[test]
fn a_power_cut_at_any_byte_leaves_the_old_value_or_the_new() {
    let mut flash = TornFlash::filled(0xff);
    flash.settings().put("other", &7).unwrap();
    for value in 1..=50 {
        for budget in 0.. {
            let mut torn = TornFlash { budget, ..flash.clone() };
            let is_done = torn.settings().put("count", &value).is_ok();
            torn.budget = usize::MAX;
            let found = torn.settings().get("count").unwrap().unwrap_or(0);
            assert!(found == value || (found == value - 1 && !is_done), "{found} of {value} after {budget} bytes");
            assert_eq!(torn.settings().get("other"), Ok(Some(7)), "{value} after {budget} bytes");
            if is_done {
                flash = torn;
                break;
            }
        }
    }
}
