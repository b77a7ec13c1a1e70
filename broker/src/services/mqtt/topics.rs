//! Paths as topics and back. Each path has one topic, and none can reach into another's.

use percent_encoding::percent_decode_str;

use crate::config::MqttSettings;
use crate::pattern;
use crate::services::bridge::push_escaped;
use crate::services::mirror::MAX_DEPTH;

/// A filter cannot ask for an ending at any depth, so there is one for each depth up to this.
const DEEPEST: usize = MAX_DEPTH;
/// Servers close the connection at a topic that is too long or too deep for them.
const LONGEST_TOPIC: usize = 4096;
/// Those of a path, with `shvhub`, the gateway's name and one of our own.
const MAX_LEVELS: usize = DEEPEST + 3;
pub(super) const AVAILABILITY: &str = "$availability";

#[derive(Debug, PartialEq, Eq)]
pub(super) enum TopicKind {
    Set(String),
    Call(String, String),
    Availability(String),
    Value(String),
    /// Home Assistant says whether it runs.
    HomeAssistantStatus,
    Other,
}

pub(super) struct Topics {
    /// `shvhub/NAME`.
    base: String,
    pub(super) discovery_prefix: Option<String>,
}

/// Our own levels start with `$`, or are `set`.
fn push_level(topic: &mut String, name: &str) {
    topic.push('/');
    match name.strip_prefix('$') {
        _ if name == "set" => return topic.push_str("%73et"),
        Some(_) => topic.push_str("%24"),
        None => {}
    }
    push_escaped(topic, name.strip_prefix('$').unwrap_or(name), |letter| matches!(letter, '+' | '#' | '/'));
}

/// Only the spelling that [`push_level`] gives counts, and no level can become several names.
fn name_of(level: &str) -> Option<String> {
    let (name, mut spelled) = (percent_decode_str(level).decode_utf8().ok()?, String::new());
    push_level(&mut spelled, &name);
    (spelled[1..] == *level && !name.is_empty() && !name.contains('/')).then(|| name.into())
}

pub(super) fn is_publishable(topic: &str) -> bool {
    topic.len() <= LONGEST_TOPIC && topic.bytes().filter(|&byte| byte == b'/').count() < MAX_LEVELS
}

impl Topics {
    pub(super) fn new(settings: &MqttSettings) -> Self {
        let mut base = String::from("shvhub");
        push_level(&mut base, &settings.bridge.gateway);
        Self { base, discovery_prefix: settings.discovery_prefix.clone() }
    }

    pub(super) fn of(&self, path: &str) -> String {
        let mut topic = self.base.clone();
        pattern::segments(path).for_each(|name| push_level(&mut topic, name));
        topic
    }

    /// One of our own levels below a path, such as `$error`.
    pub(super) fn below(&self, path: &str, level: &str) -> String {
        format!("{}/{level}", self.of(path))
    }

    /// `level` is `$call` or `$result`.
    pub(super) fn of_method(&self, path: &str, level: &str, method: &str) -> String {
        let mut topic = self.below(path, level);
        push_level(&mut topic, method);
        topic
    }

    /// They match none of the values that the bridge publishes, which would double its traffic.
    pub(super) fn filters(&self) -> Vec<String> {
        let at_depth =
            |depth| ["set", "$call/+", AVAILABILITY].map(|end| format!("{}/{}{end}", self.base, "+/".repeat(depth)));
        let status = self.discovery_prefix.as_ref().map(|prefix| format!("{prefix}/status"));
        (1..=DEEPEST).flat_map(at_depth).chain(status).collect()
    }

    pub(super) fn kind_of(&self, topic: &str) -> TopicKind {
        if self.discovery_prefix.as_deref().and_then(|prefix| pattern::below(prefix, topic)) == Some("status") {
            return TopicKind::HomeAssistantStatus;
        }
        let levels: Vec<_> = pattern::below(&self.base, topic).unwrap_or_default().split('/').collect();
        let path = |levels: &[&str]| Some(levels.iter().copied().map(name_of).collect::<Option<Vec<_>>>()?.join("/"));
        let kind = match levels[..] {
            [ref node @ .., "$call", method] => {
                path(node).zip(name_of(method)).map(|(path, it)| TopicKind::Call(path, it))
            }
            [ref node @ .., "set"] => path(node).map(TopicKind::Set),
            [ref node @ .., AVAILABILITY] => path(node).map(TopicKind::Availability),
            ref node => path(node).map(TopicKind::Value),
        };
        kind.unwrap_or(TopicKind::Other)
    }
}

#[test]
fn odd_names_neither_collide_nor_reach_other_topics() {
    let topics = Topics { base: "shvhub/gw".into(), discovery_prefix: None };
    let paths = ["a/+", "a/%2B", "a/#", "a/set", "a/%73et", "a/$call/x", "a/$availability", "a/\0\u{ffff}", "a/é b"];
    for path in paths {
        let topic = topics.of(path);
        assert!(
            !topic.contains(['+', '#', '\0', '\u{ffff}']) && topics.kind_of(&topic) == TopicKind::Value(path.into()),
            "{topic}"
        );
        assert_eq!(topics.kind_of(&format!("{topic}/set")), TopicKind::Set(path.into()));
    }
    for topic in ["shvhub/gw/a%2Fb/set", "shvhub/gw/%61/set", "shvhub/gw//set", "shvhub/other/a/set"] {
        assert_eq!(topics.kind_of(topic), TopicKind::Other, "{topic}");
    }
}
