//! Subtrees, and the values that signal by themselves.

use shvhub_device::{Access, Application, Error, Event, Fixed, Group, Method, Mount, Property, Tracked, Tree};

use crate::bench::{Bench, LOGIN, signals};

#[derive(Default, Group)]
#[shv(node = Method::new("", "trip", Access::COMMAND, Self::trip))]
pub(crate) struct Channel {
    #[shv(unit = "A", deadband = 0.5)]
    current: Tracked<Fixed<1>>,
    #[shv(interval_ms = 1000)]
    pulse_count: Tracked<u32>,
    #[shv(settable, keep, range = 1..=63, unit = "A", on_set = Self::apply, deadband = 10)]
    pub(crate) limit: Tracked<u8>,
    tripped: Tracked<bool>,
    pub(crate) applied: u8,
}

impl Channel {
    fn trip(&mut self, (): ()) -> Result<(), Error> {
        self.tripped.set(true);
        Ok(())
    }

    fn apply(&mut self, limit: &u8) -> Result<(), Error> {
        self.applied = Error::unless_within(*limit, ..60)?;
        Ok(())
    }
}

#[derive(Default, Group)]
struct Phase {
    #[shv(deadband = 0.25, read = Access::SERVICE)]
    volts: Tracked<f32>,
}

#[derive(Group)]
pub(crate) struct Panel {
    #[shv(group)]
    pub(crate) channels: [Channel; 50],
    #[shv(group, names = ["L1", "L2"], rename = "grid")]
    phases: [Phase; 2],
    #[shv(group)]
    spare: Channel,
    #[shv(settable, keep, write = Access::CONFIG)]
    pub(crate) note: Tracked<heapless::String<600>>,
    events: Vec<String>,
}

impl Default for Panel {
    fn default() -> Self {
        let channels = std::array::from_fn(|_| Channel::default());
        Self {
            channels,
            phases: Default::default(),
            spare: Channel::default(),
            note: Tracked::default(),
            events: vec![],
        }
    }
}

impl Application for Panel {
    const NAME: &str = "panel";
    const VERSION: &str = "1";
    const TREE: Tree<Self> = &[
        &Property::new("grid/notes", |panel: &Self| panel.note.clone().update(|note| note.clone())),
        &Mount::group("", |panel: &mut Self| panel),
    ];

    fn event(&mut self, event: Event<'_>) {
        self.events.push(format!("{event:?}"));
    }
}

fn online() -> Bench<Panel> {
    Bench::online_with(Panel::default())
}

#[test]
fn groups_and_plain_nodes_make_one_tree() {
    let mut bench = online();
    assert_eq!(bench.call(":ls", "null"), r#"[".app","grid","channels","spare","note"]"#);
    assert_eq!(bench.call("grid:ls", "null"), r#"["notes","L1","L2"]"#);
    assert!(bench.call("channels:ls", "null").ends_with(r#""49","50"]"#));
    assert_eq!(bench.call("channels/50:ls", "null"), r#"["current","pulseCount","limit","tripped"]"#);
    assert_eq!(bench.call("channels:ls", r#""51""#), "false");
    assert_eq!(bench.call("spare:dir", r#""trip""#), "true");
    assert_eq!(bench.call("channels/5/current:dir", r#""set""#), "false");
    assert!(bench.call("channels/5/limit:dir", "null").contains(r#"1:"set",2:0,3:"u(1,63)A""#));
    for missing in
        ["channels/0:ls", "channels/05:dir", "channels/51/limit:get", "spare/applied:get", "spare/limit/a:ls"]
    {
        assert_eq!(bench.call(missing, "null"), "error 2", "{missing}");
    }
    assert_eq!(bench.call_with("17:8", "grid/L1/volts:get", "null"), "error 2");
    assert_eq!(bench.call_with("17:16", "note:set", r#""a""#), "error 2");
}

#[test]
fn a_set_is_checked_and_applied_and_always_signalled() {
    let mut bench = online();
    for _ in 0..2 {
        let sent = bench.tell(r#"<8:1,9:"channels/12/limit",10:"set">i{1:16}"#);
        assert_eq!(signals(&sent), ["channels/12/limit 16u"]);
    }
    for wrong in ["0", "64", "300", "-1"] {
        assert_eq!(bench.refusal("channels/12/limit:set", wrong), "limit must be from 1 to 63 A");
    }
    assert_eq!(bench.refusal("channels/12/limit:set", "61"), "out of range");
    let channel = &bench.device.app().channels[11];
    assert_eq!((*channel.limit, channel.applied), (16, 16));
    assert_eq!(signals(&bench.tell(r#"<8:1,9:"spare",10:"trip">i{}"#)), ["spare/tripped true"]);
}

#[test]
fn a_deadband_counts_from_the_last_signal() {
    let mut bench = online();
    let sent = [10, 14, 6, 15, 11, 10].map(|units| {
        bench.device.app_mut().spare.current.set(Fixed::from_units(units));
        bench.run().len()
    });
    assert_eq!(sent, [1, 0, 0, 1, 0, 1]);
    let sent = [1.0, 1.2, f32::NAN, f32::NAN, 1.0].map(|volts| {
        bench.device.app_mut().phases[1].volts.set(volts);
        bench.run().len()
    });
    assert_eq!(sent, [1, 0, 1, 0, 1]);
}

#[test]
fn the_newest_value_follows_when_the_least_interval_has_passed() {
    let mut bench = online();
    for (count, expected) in [(1, 1), (2, 0), (3, 0)] {
        bench.device.app_mut().spare.pulse_count.set(count);
        assert_eq!(bench.pass(100).len(), expected);
    }
    let (slept, sent) = bench.wait_for_output();
    assert_eq!((slept, signals(&sent)), (800, vec!["spare/pulseCount 3u".into()]));
}

#[test]
fn changes_from_before_the_login_are_all_signalled_and_a_restless_one_starves_none() {
    let mut bench = Bench::of(Panel::default(), LOGIN);
    bench.device.app_mut().channels.iter_mut().for_each(|channel| channel.tripped.set(true));
    let greeting = bench.run();
    assert_eq!(bench.accept_login(&greeting).len(), 50);

    bench.device.app_mut().spare.tripped.set(true);
    let mut stream = Vec::new();
    for _ in 0..3 {
        bench.device.app_mut().channels[0].tripped.update(|tripped| *tripped ^= true);
        bench.device.poll(bench.now);
        stream.extend(bench.device.output());
        bench.device.sent(usize::MAX);
    }
    assert!(signals(&crate::bench::messages(&stream)).contains(&"spare/tripped true".into()));
}

#[test]
fn a_signal_that_cannot_be_sent_is_reported() {
    let mut bench = online();
    bench.device.app_mut().note.set("x".repeat(600).as_str().try_into().unwrap());
    bench.device.changed("grid/notes");
    bench.device.update("typo", |_| {});
    assert_eq!(bench.run(), [""; 0]);
    let expected = [r#"NoSuchProperty("typo")"#, r#"SignalTooLarge("grid/notes")"#, r#"SignalTooLarge("note")"#];
    assert_eq!(bench.device.app().events[1..], expected);
    assert_eq!(bench.device.faults().oversized, 2);
}
