//! The nodes of `.history`. What needs no records is answered here, and the rest becomes a [`Question`].

use shvhub_chainpack::Value;
use shvhub_protocol::{Access, MethodInfo};

use super::copier::Copier;
use super::log::Log;
use super::question::{Question, Subject};
use super::recorder::Recorder;
use crate::client::Failure;
use crate::pattern;
use crate::services::host::{CallerRights, Clocks, Encoded, Request};

pub(super) const OPEN_METHODS: &[&str] = &["ls", "dir", "getLog", "getSnapshot", "getPlot", "logs", "span", "fetch"];
pub(super) const RECORDS: &str = ".records";

const LARGE: u8 = MethodInfo::LARGE_RESULT;
/// Every node has the first three, and `.history` itself has all.
const OF_TREE: [MethodInfo; 5] = [
    MethodInfo::new("getLog", "!getLogP", "!getLogR", Access::BROWSE).with_flags(LARGE),
    MethodInfo::new("getSnapshot", "i{t|n:time:1,s|n:ri}|n", "!getLogR", Access::BROWSE).with_flags(LARGE),
    MethodInfo::new("getPlot", "i{t:since:1,t|n:until,i(1,2000)|n:columns}", "[[t:time,f|n:value]]", Access::BROWSE),
    MethodInfo::getter("logs", "[[s:site,s:name]]", Access::BROWSE),
    MethodInfo::getter("status", "{?}", Access::SERVICE),
];
/// The own log has the first two.
const OF_LOG: [MethodInfo; 4] = [
    MethodInfo::new("fetch", "[i:offset,i(0,):count]", "!historyRecords", Access::SERVICE).with_flags(LARGE),
    MethodInfo::getter("span", "[i:smallest,i:biggest,i(1,):span]", Access::SERVICE),
    MethodInfo::new("sync", "", "", Access::SUPER_SERVICE),
    MethodInfo::getter("lastSync", "t|n", Access::SERVICE),
];

pub(super) fn methods_of_tree(request: &Request) -> &'static [MethodInfo] {
    if request.path.is_empty() { &OF_TREE } else { &OF_TREE[..3] }
}

pub(super) enum Reaction {
    Answer(Encoded),
    /// The history has to describe itself.
    Status,
    Read(Box<Question>),
}

/// One request on its way to its answer.
pub(super) struct Nodes<'a> {
    pub(super) recorder: &'a mut Recorder,
    pub(super) copier: &'a mut Copier,
    pub(super) request: &'a Request,
    pub(super) rights: CallerRights,
    pub(super) now: Clocks,
}

impl Nodes<'_> {
    pub(super) fn react(mut self) -> Result<Reaction, Failure> {
        let names: Vec<_> = pattern::segments(&self.request.path).collect();
        let absolute = |names: &[&str]| pattern::join(self.rights.root(), &names.join("/"));
        match &names[..] {
            [site @ .., RECORDS, name] => self.on_log(&absolute(site), name),
            [site @ .., RECORDS] => self.on_records(&absolute(site)).map(Reaction::Answer),
            names => self.on_tree(absolute(names)),
        }
    }

    /// The logs that the caller may know of, each with its place and its site in the whole tree. The own
    /// log is at the caller's root.
    fn logs(&self) -> impl Iterator<Item = (usize, &str, &Log)> {
        let all = self.recorder.logs().iter().enumerate();
        let placed =
            all.map(|(index, log)| (index, if index == 0 { self.rights.root() } else { &log.stored().site }, log));
        placed.filter(|(_, site, _)| self.rights.may_reach(site))
    }

    fn logs_at<'s>(&'s self, site: &'s str) -> impl Iterator<Item = (usize, &'s str)> {
        self.logs()
            .filter(move |(_, own_site, _)| *own_site == site)
            .map(|(index, _, log)| (index, log.stored().name.as_str()))
    }

    fn on_records(&self, site: &str) -> Result<Encoded, Failure> {
        match self.request.method.as_str() {
            _ if self.logs_at(site).next().is_none() => Err(Failure::not_found()),
            "ls" => Ok(self.request.list(self.logs_at(site).map(|(_, name)| name))),
            "dir" => Ok(self.request.describe(&[])),
            _ => Err(Failure::not_found()),
        }
    }

    fn on_log(&mut self, site: &str, name: &str) -> Result<Reaction, Failure> {
        let (index, _) = self.logs_at(site).find(|&(_, other)| other == name).ok_or_else(Failure::not_found)?;
        let methods = if index == 0 { &OF_LOG[..2] } else { &OF_LOG };
        let method = self.request.method.as_str();
        if !(self.request.requester.may_fetch_logs() && matches!(method, "span" | "fetch")) {
            self.request.check(methods)?;
        }
        let log = &self.recorder.logs()[index];
        Ok(Reaction::Answer(match method {
            // Only what is on the disk, since a power cut could give the IDs of the rest to other records.
            "fetch" => return Ok(self.read(Subject::Log { log: log.view(), saved_end: log.stored().ids.end })),
            "dir" => self.request.describe(methods),
            "ls" => self.request.list([]),
            "span" => Value::from_iter([log.stored().ids.start, log.stored().ids.end, log.keep_span()]).into(),
            "lastSync" => Value::from(self.copier.last_sync(index, self.now)).into(),
            _ => {
                self.copier.hurry(self.now.monotonic);
                Value::Null.into()
            }
        }))
    }

    fn on_tree(&mut self, path: String) -> Result<Reaction, Failure> {
        self.request.check(methods_of_tree(self.request))?;
        let now = match self.request.method.as_str() {
            "status" => return Ok(Reaction::Status),
            "logs" => {
                let describe = |(_, site, log): (_, &str, &Log)| {
                    Value::from_iter([pattern::below(self.rights.root(), site).unwrap_or_default(), &log.stored().name])
                };
                return Ok(Reaction::Answer(self.logs().map(describe).collect::<Value>().into()));
            }
            "ls" | "dir" => self.now.wall_ms,
            // This comes before the logs are looked at, so that no record with this time can follow.
            _ => self.recorder.freeze(self.now),
        };
        let is_near = |log: &&Log| pattern::are_related(&log.stored().site, &path);
        // Whoever has no right there cannot make the broker look through its series.
        let logs = self.recorder.logs().iter().filter(|_| self.rights.may_reach(&path)).filter(is_near);
        let (logs, has_logs) = (logs.map(Log::view).collect(), self.logs_at(&path).next().is_some());
        Ok(self.read(Subject::Node { path, logs, has_logs, now }))
    }

    fn read(&self, subject: Subject) -> Reaction {
        Reaction::Read(Box::new(Question::new(subject, self.rights.clone(), self.recorder.unsaved_blocks())))
    }
}
