//! The application of the simulated devices, and its main loops behind a UART.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use shvhub_device::{Access, Application, Device, Error, Framing, Login, Method, Polled, Property, Ticket, Tree};
use shvhub_hil::{Hal, Peripherals};

/// The other work of a main loop, between two looks at its UART.
const LOOP_TIME: Duration = Duration::from_millis(20);

pub(super) type Client<'a, F> = Device<'a, Firmware, F, 0, 32>;

/// What the simulation and a board's firmware share. The token outlasts a reboot.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) token: Option<Vec<u8>>,
    pub(super) is_online: bool,
    pub(super) wants_change: bool,
    pub(super) wants_reply: bool,
}

#[derive(Default)]
pub(super) struct Firmware {
    number: i64,
    level: i64,
    slow: Vec<(Ticket, i64)>,
    token: Option<Vec<u8>>,
}

impl Firmware {
    pub(super) fn new(number: usize, shared: &Shared) -> Self {
        Self { number: number as i64, token: shared.token.clone(), ..Self::default() }
    }

    /// Shows in a result which device gave it, and to which request.
    fn stamp(&self, request: i64) -> i64 {
        request * 10 + self.number
    }
}

impl Application for Firmware {
    const NAME: &str = "board";
    const VERSION: &str = "1";
    const TREE: Tree<Self> = &[
        &Property::new("level", |firmware: &Self| firmware.level),
        &Property::new("secret", |firmware: &Self| firmware.level).access(Access::CONFIG, Access::CONFIG),
        // Open to all here, so that only the broker stands between them and a caller without rights.
        &Method::new("open", "echo", Access::BROWSE, |firmware: &mut Self, request: i64| Ok(firmware.stamp(request))),
        &Method::new("shut", "echo", Access::BROWSE, |firmware: &mut Self, request: i64| Ok(firmware.stamp(request))),
        &Method::later("open", "slow", Access::BROWSE, |firmware: &mut Self, request: i64, ticket| {
            firmware.slow.push((ticket, firmware.stamp(request)));
            Ok(())
        }),
    ];

    fn token(&self) -> Option<&[u8]> {
        self.token.as_deref()
    }

    fn keep_token(&mut self, token: &[u8]) {
        self.token = Some(token.into());
    }
}

pub(super) fn login(number: usize) -> Login<'static> {
    let login = Login::sha1("dev", "pw").device_id(["d0", "d1", "d2", "d3"][number]).idle_timeout(6);
    if number < 2 { login } else { login.session().receive_window(128) }
}

/// The application's part of a main loop.
pub(super) fn tend<F: Framing>(device: &mut Client<'_, F>, shared: &mut Shared) {
    if std::mem::take(&mut shared.wants_change) {
        device.update("level", |firmware| firmware.level += 1);
        device.changed("secret");
    }
    if shared.wants_reply
        && device.output().is_empty()
        && let Some((ticket, stamp)) = device.app_mut().slow.pop()
    {
        shared.wants_reply = false;
        if device.reply(ticket, Ok::<_, Error>(stamp)) == Err(shvhub_device::SendError::Busy) {
            device.app_mut().slow.push((ticket, stamp));
        }
    }
    shared.is_online = device.is_online();
    if shared.token != device.app().token {
        shared.token.clone_from(&device.app().token);
    }
}

pub(super) fn on_uart(number: usize, hal: Hal, shared: Rc<RefCell<Shared>>) -> shvhub_hil::Board {
    shvhub_hil::Board::new(hal, move |chip| {
        let (mut rx, mut tx, login) = ([0; 192], [0; 256], login(number));
        let firmware = Firmware::new(number, &shared.borrow());
        let mut device = Device::serial(firmware, &login, &mut rx, &mut tx).with_late_replies();
        let mut port = Polled::new(chip);
        loop {
            tend(&mut device, &mut shared.borrow_mut());
            device.service(&mut port, Peripherals::millis()).ok();
            chip.work(LOOP_TIME);
        }
    })
}
