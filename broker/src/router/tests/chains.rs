//! Routers joined to each other.

use std::sync::Arc;

use super::bench::{Bench, assert_error, outcome, request};
use crate::auth::Admission;
use crate::router::tables::Resource;
use crate::router::{LinkId, Listener, Origin};

/// Brokers, and the wires between them.
struct Net {
    brokers: Vec<Bench>,
    wires: Vec<[(usize, LinkId); 2]>,
}

impl Net {
    /// Each text is more configuration for one broker.
    fn new<const N: usize>(configs: [&str; N]) -> Self {
        Self { brokers: configs.map(Bench::with).into(), wires: Vec::new() }
    }

    /// Carries out the first `[[connect]]` entry of one broker, to another.
    fn dial(&mut self, from: usize, to: usize, is_line: bool) {
        let connect = Some(self.brokers[from].router.config().connect[0].clone());
        let ends = [(from, connect), (to, None)].map(|(broker, connect)| {
            let listener = Listener { connect, ..Listener::new("wire".into(), Admission::Credentials) };
            let origin = Origin::new(Arc::new(if is_line { listener.at_speed(11_520) } else { listener }), None);
            let bench = &mut self.brokers[broker];
            (broker, bench.router.open(origin, bench.now))
        });
        self.wires.push(ends);
        self.carry();
    }

    fn cut(&mut self, wire: usize) {
        self.wires.remove(wire).into_iter().for_each(|(broker, link)| self.brokers[broker].disconnect(link));
        self.carry();
    }

    /// Returns how many bytes went over each wire, when nothing moves any more.
    fn carry(&mut self) -> Vec<usize> {
        let mut totals = vec![0; self.wires.len()];
        for _ in 0..1000 {
            let before = totals.clone();
            for (wire, [a, b]) in self.wires.clone().into_iter().enumerate() {
                for ((from, out), (to, into)) in [(a, b), (b, a)] {
                    let bytes = self.brokers[from].router.first_output(out).to_vec();
                    let now = self.brokers[from].now;
                    self.brokers[from].router.written(out, bytes.len(), now);
                    self.brokers[to].feed(into, &bytes);
                    totals[wire] += bytes.len();
                }
            }
            if totals == before {
                return totals;
            }
        }
        panic!("messages go round for ever");
    }

    fn pass(&mut self, seconds: u32) {
        for _ in 0..seconds {
            self.brokers.iter_mut().for_each(|bench| bench.pass(1.0));
            self.carry();
        }
    }

    fn call(&mut self, (broker, link): (usize, LinkId), target: &str, param: &str) -> String {
        self.brokers[broker].send(link, &request(1, target, param));
        self.carry();
        outcome(&self.brokers[broker].only(link))
    }

    fn signal(&mut self, (broker, device): (usize, LinkId), path: &str) -> Vec<usize> {
        self.brokers[broker].send(device, &format!(r#"<9:"{path}",10:"chng">i{{1:1}}"#));
        self.carry()
    }
}

fn up(mount_point: &str, more: &str) -> String {
    format!("connect = [{{ url = 'tcp://root@localhost?password=pw&devmount={mount_point}', {more} }}]")
}

const SUBSCRIBE: &str = ".broker/currentClient:subscribe";

#[test]
fn three_levels_carry_calls_down_and_only_wanted_signals_up() {
    let down = "connect = [{ url = 'tcp://viewer@localhost?password=pw', mountPoint = 'site' }]";
    let mut net = Net::new([down, "", &up("plant/gw", "role = 'root'")]);
    let (device, user, other) =
        ((2, net.brokers[2].device("a")), (0, net.brokers[0].root()), (0, net.brokers[0].root()));
    net.call(user, SUBSCRIBE, r#""site/**/a/t:get:chng""#);
    net.dial(0, 1, false);
    net.dial(2, 1, true);

    net.brokers[0].send(user.1, &request(5, "site/plant/gw/plant/a/t:get", "null"));
    net.carry();
    let arrived = net.brokers[2].only(device.1);
    let alias = arrived.split("11:").nth(1).unwrap().split(',').next().unwrap();
    assert!(arrived.contains(r#"14:"rd",17:8"#) && alias.parse::<i32>().is_ok(), "{arrived}");
    net.brokers[2].send(device.1, &format!("<8:5,11:{alias}>i{{2:21}}"));
    net.carry();
    assert_eq!(net.brokers[0].only(user.1), "<1:1,8:5>i{2:21}");
    assert_error(&net.call(user, "site/plant/gw/plant/a/t:set", "1"), 2, "");

    assert_eq!(net.signal(device, "unwanted"), [0, 0]);
    net.call(other, SUBSCRIBE, r#""*/**/a/t:get:chng""#);
    net.brokers[0].disconnect(other.1);
    net.cut(1);
    net.dial(2, 1, false);
    net.pass(100);
    net.signal(device, "t");
    assert!(net.brokers[0].only(user.1).contains(r#""site/plant/gw/plant/a/t""#));
    net.call(user, ".broker/currentClient:unsubscribe", r#""site/**/a/t:get:chng""#);
    assert_eq!((net.signal(device, "t"), net.brokers[2].router.total(Resource::Subscriptions)), (vec![0, 0], 0));
}

#[test]
fn an_export_shows_its_subtree_and_nothing_else() {
    let mut net = Net::new(["", &up("gw", "role = 'root', export = 'plant'")]);
    let user = (0, net.brokers[0].root());
    net.dial(1, 0, false);
    net.call(user, SUBSCRIBE, r#""gw/**:*:*""#);
    assert_eq!(net.call(user, "gw:ls", "null"), r#"[".app",".broker"]"#);
    let (inside, outside) = ((1, net.brokers[1].device("a")), (1, net.brokers[1].device("pump")));
    net.carry();
    assert_eq!(net.brokers[0].only(user.1), r#"<1:1,9:"gw",10:"lsmod",17:1,19:"ls">i{1:{"a":true}}"#);
    assert_eq!(net.signal(outside, "t"), [0]);
    net.signal(inside, "t");
    assert!(net.brokers[0].only(user.1).contains(r#"9:"gw/a/t""#));
    assert_eq!(net.call(user, "gw:ls", r#""a""#), "true");
    for target in ["gw/pumps/p:ls", "gw/.broker:mounts", "gw/.broker/client/3:ls", "gw/.broker/tokens:list"] {
        assert_error(&net.call(user, target, "null"), 2, "");
    }
}

#[test]
fn a_loop_ends_calls_in_an_error_and_signals_after_a_few_rounds() {
    let config = up("x", "role = 'root'");
    let mut net = Net::new([&config, &config]);
    let (user, device) = ((0, net.brokers[0].root()), (0, net.brokers[0].device("a")));
    net.dial(0, 1, false);
    net.dial(1, 0, false);
    assert_eq!(net.call(user, "x/x/x/.app:name", "null"), r#""shvhub""#);
    assert_error(&net.call(user, &format!("{}.app:name", "x/".repeat(40)), "null"), 3, "loop");
    net.call(user, SUBSCRIBE, r#""**:get:*""#);
    net.signal(device, "t");
    assert_eq!((net.brokers[0].read(user.1).len(), net.brokers[1].counter("signalsDropped")), (3, 1));
}

#[test]
fn a_line_to_a_parent_recovers_from_silence_lost_requests_and_a_restart() {
    let mut net = Net::new(["", &up("gw", "role = 'root'")]);
    let (user, device) = ((0, net.brokers[0].root()), (1, net.brokers[1].device("a")));
    net.dial(1, 0, true);
    let [child_end, parent_end] = net.wires[0];
    net.brokers[0].subscribe(user.1, r#""gw/**:get:*""#);
    assert!(net.brokers[0].only(parent_end.1).contains("subscribe"), "and the line loses it");
    net.pass(11);
    net.signal(device, "t");
    net.brokers[0].only(user.1);

    net.brokers[1].pass(45.0);
    net.brokers[1].read(child_end.1);
    assert_eq!((net.brokers[1].counter("watchdogDrops"), net.brokers[1].mounts()), (1, vec!["plant/a"]));
    net.pass(9);
    net.signal(device, "t");
    net.brokers[0].only(user.1);
}

#[test]
fn past_its_fill_of_patterns_a_child_is_asked_for_everything_until_they_go() {
    let mut net = Net::new(["", &up("gw", "role = 'root'")]);
    net.brokers.iter_mut().for_each(|bench| bench.checks_invariants = false);
    let (user, device) = ((0, net.brokers[0].root()), (1, net.brokers[1].device("a")));
    net.dial(1, 0, false);
    (0..2100).for_each(|number| drop(net.brokers[0].subscribe(user.1, &format!(r#""gw/plant/a/{number}:*:*""#))));
    net.carry();
    net.signal(device, "2099");
    assert_eq!((net.brokers[0].read(user.1).len(), net.brokers[1].router.total(Resource::Subscriptions)), (1, 2049));
    net.brokers[0].disconnect(user.1);
    net.carry();
    assert_eq!(net.brokers[1].router.total(Resource::Subscriptions), 0);
}

#[cfg(feature = "jwt")]
#[test]
fn a_tokens_subscription_crosses_only_where_its_pattern_can_match() {
    for (pattern, expected) in [("^plant/", 0), ("^gwx|^lab", 0), ("^gw/a/", 1), ("^(lab|g)", 1), ("plant/", 1)] {
        let mut net = Net::new(["tokens.jwt.keys = '0123456789abcdef0123456789abcdef'", &up("gw", "role = 'root'")]);
        net.dial(1, 0, false);
        let token = net.brokers[0].create_token(&format!(r#""kind":"jwt","user":"u","rpat":"{pattern}""#), "");
        let user = (0, net.brokers[0].present(&token, "").0);
        net.call(user, SUBSCRIBE, r#""**:*:*""#);
        assert_eq!(net.brokers[1].router.total(Resource::Subscriptions), expected, "{pattern}");
    }
}

#[test]
fn a_subscription_crosses_only_while_its_holder_has_a_right_there() {
    let mut net = Net::new(["", &up("gw", "role = 'root'")]);
    net.dial(1, 0, false);
    let user = (0, net.brokers[0].user("viewer", ""));
    for (pattern, expected) in [("elsewhere/**:*", 0), ("gw/a/**:*", 1), ("elsewhere/**:*", 0)] {
        let mut config = super::bench::config("");
        config.roles.get_mut("viewer").unwrap().access = vec![(shvhub_protocol::Access::READ, pattern.into())];
        let parent = &mut net.brokers[0];
        parent.router.reloaded(Ok(Arc::new(config)), false, parent.now);
        net.call(user, SUBSCRIBE, r#""**:get:*""#);
        assert_eq!(net.brokers[1].router.total(Resource::Subscriptions), expected);
    }
}

#[test]
fn a_refused_subscription_is_asked_for_again() {
    let mut net = Net::new(["", &format!("limits.subscriptions = 1\n{}", up("gw", "role = 'root'"))]);
    let (user, device) = ((0, net.brokers[0].root()), (1, net.brokers[1].device("a")));
    net.dial(1, 0, false);
    ["one", "two"].into_iter().for_each(|name| drop(net.call(user, SUBSCRIBE, &format!(r#""gw/plant/a/{name}:*:*""#))));
    net.call(user, ".broker/currentClient:unsubscribe", r#""gw/plant/a/one:*:*""#);
    net.pass(11);
    net.signal(device, "two");
    net.brokers[0].only(user.1);
}

#[test]
fn a_message_that_takes_minutes_on_a_thin_uplink_arrives() {
    let mut net = Net::new(["", &up("gw", "role = 'root'")]);
    let (user, device) = ((0, net.brokers[0].root()), (1, net.brokers[1].device("a")));
    net.dial(1, 0, false);
    net.call(user, SUBSCRIBE, r#""gw/**:get:*""#);
    net.brokers[1].send(device.1, &format!(r#"<10:"chng">i{{1:"{}"}}"#, "x".repeat(100_000)));
    let (ends, mut under_way) = (net.wires[0], [Vec::new(), Vec::new()]);
    for _ in 0..110 {
        for (side, bytes) in under_way.iter_mut().enumerate() {
            let ((from, out), (to, into)) = (ends[side], ends[1 - side]);
            let sent = net.brokers[from].router.first_output(out).to_vec();
            let now = net.brokers[from].now;
            net.brokers[from].router.written(out, sent.len(), now);
            bytes.extend(sent);
            if !bytes.is_empty() {
                net.brokers[to].feed(into, bytes.drain(..bytes.len().min(960)).as_slice());
            }
            net.brokers[to].pass(1.0);
        }
    }
    assert!(net.brokers[0].only(user.1).len() > 100_000 && net.brokers.iter().all(|bench| bench.closed.is_empty()));
}
