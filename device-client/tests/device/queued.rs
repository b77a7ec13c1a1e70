//! Handlers and events that call, signal and reply.

use shvhub_device::chainpack::Blob;
use shvhub_device::{Access, Application, Error, Event, Method, Outgoing, Property, SendError, Ticket, Tree};

use crate::bench::{Bench, LOGIN, signals};

#[derive(Default)]
struct Relay {
    outgoing: Outgoing<[u8; 700]>,
    ticket: Option<Ticket>,
    relayed: u8,
    events: Vec<String>,
}

impl Application for Relay {
    const NAME: &str = "relay";
    const VERSION: &str = "1";
    const TREE: Tree<Self> = &[
        &Property::new("relayed", |relay: &Self| relay.relayed),
        &Method::later("", "ask", Access::COMMAND, |relay: &mut Self, number: i32, ticket| {
            relay.ticket = Some(ticket);
            relay.outgoing.call("oracle", "ask", &number, 1000).map(drop).map_err(|_| Error::failed("busy"))
        })
        .changes(&["relayed"]),
    ];

    fn outgoing(&mut self) -> Option<&mut Outgoing> {
        Some(&mut self.outgoing)
    }

    fn event(&mut self, event: Event<'_>) {
        match (event, self.ticket) {
            (Event::Response(_, outcome), Some(ticket)) => {
                self.relayed += 1;
                self.outgoing.reply(ticket, outcome.map_err(|_| Error::failed("no answer"))).unwrap();
            }
            (Event::Online, _) => {}
            _ => self.events.push(format!("{event:?}")),
        }
    }

    fn try_keep_token(&mut self, _: &[u8]) -> Result<(), Error> {
        Err(Error::failed("worn out"))
    }
}

#[test]
fn a_handler_calls_an_event_replies_and_only_then_is_the_change_signalled() {
    let mut bench = Bench::online_with(Relay::default());
    let sent = bench.tell(r#"<8:5,10:"ask">i{1:6}"#);
    assert_eq!(signals(&sent), ["oracle 6"]);
    assert_eq!(bench.answer(&sent[1], "2:42")[0], "<1:1,8:5>i{2:42}");
    assert_eq!(bench.device.app().relayed, 1);

    bench.tell(r#"<8:6,10:"ask">i{1:7}"#);
    let (slept, sent) = bench.wait_for_output();
    assert_eq!((slept, sent[0].as_str()), (1000, r#"<1:1,8:6>i{3:i{1:8,2:"no answer"}}"#));
    assert_eq!(signals(&sent), ["relayed 2u"]);
}

#[test]
fn messages_wait_in_order_for_the_login_and_for_a_free_slot() {
    let mut bench = Bench::of(Relay::default(), LOGIN);
    let outgoing = &mut bench.device.app_mut().outgoing;
    for number in 0..3 {
        outgoing.call("a", "b", &number, 9000).unwrap();
    }
    outgoing.signal("c", "d", "e", &3).unwrap();
    assert_eq!(outgoing.signal("c", "d", "e", &Blob(&[0; 680])), Err(SendError::Busy));

    let greeting = bench.run();
    let sent = bench.accept_login(&greeting);
    assert_eq!(signals(&sent), ["a 0", "a 1"]);
    assert_eq!(signals(&bench.answer(&sent[1], "")), ["a 2", "c 3"]);
}

#[test]
fn what_can_never_be_sent_or_kept_is_reported() {
    let mut bench = Bench::of(Relay::default(), LOGIN.session());
    let greeting = bench.run();
    let login = bench.give_nonce(&greeting);
    bench.answer(&login, r#"2:"token""#);
    assert!(bench.device.is_online());
    bench.device.app_mut().outgoing.call("a", "b", &Blob(&[0; 600]), 1).unwrap();
    bench.run();
    bench.device.app_mut().outgoing.signal("a", "b", "c", &Blob(&[0; 600])).unwrap();
    bench.run();

    let events = &bench.device.app().events;
    assert!(events[0].starts_with("TokenNotKept") && events[1].ends_with("NotSent(TooLarge)))"), "{events:?}");
    assert_eq!(events[2], r#"SignalTooLarge("")"#);
}
