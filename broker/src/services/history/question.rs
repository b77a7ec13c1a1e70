//! A request that needs records, with all that it takes to answer it on another thread. A caller gets only
//! records whose real path it may read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use shvhub_chainpack::{DateTime, Raw, Value};

use super::block::Block;
use super::file::File;
use super::log::LogView;
use super::node::{RECORDS, methods_of_tree};
use super::plot;
use super::query::{Entry, Reader, Selection, Wanted};
use super::series::{Name, Topic};
use super::wire::{self, HIGHEST_ID, MAX_FETCHED};
use crate::client::Failure;
use crate::pattern::{self, Index, Ri};
use crate::services::host::{CallerRights, Outcome, Request};

/// Two brokers never give a signal quite the same time, so a copy counts from this long before its start.
const CLOCK_TOLERANCE_MILLIS: i64 = 2000;

pub(super) enum Subject {
    /// `logs` are those that can have records at or below the path, and `has_logs` says whether any has its site there.
    Node {
        path: String,
        logs: Vec<LogView>,
        has_logs: bool,
        now: i64,
    },
    Log {
        log: LogView,
        saved_end: i64,
    },
}

pub(in crate::services) struct Question {
    subject: Subject,
    rights: CallerRights,
    unsaved: Vec<Arc<Block>>,
}

/// The parameter is an IMap, but some programs send a Map.
fn field<'p>(param: Raw<'p>, key: i64, name: &str) -> Option<Raw<'p>> {
    param.int_field(key).or(param.field(name)).filter(|value| !value.is_null())
}

fn time(param: Raw<'_>, key: i64, name: &str) -> Result<Option<i64>, Failure> {
    let read = |value: Raw<'_>| value.as_date_time().ok_or_else(|| Failure::invalid(format!("`{name}` is a DateTime")));
    Ok(field(param, key, name).map(read).transpose()?.map(DateTime::unix_millis))
}

fn count(param: Raw<'_>, key: i64, name: &str) -> Result<Option<i64>, Failure> {
    let problem = || Failure::invalid(format!("`{name}` is a whole number from 0"));
    field(param, key, name).map(|value| value.as_int().filter(|&count| count >= 0).ok_or_else(problem)).transpose()
}

fn matcher(ri: Option<Raw<'_>>) -> Result<impl Fn(&str, &Name) -> bool + use<>, Failure> {
    let text = ri.map_or(Some("**:*:*"), Raw::as_str).filter(|text| text.len() <= 1024);
    let text = text.ok_or_else(|| Failure::invalid("`ri` is a pattern of up to 1,024 bytes"))?;
    let mut index = Index::default();
    index.insert(Ri::parse_signal(text).map_err(Failure::invalid)?, ());
    Ok(move |path: &str, name: &Name| {
        let mut is_match = false;
        index.matches(path, &[&name.source, &name.signal], |()| is_match = true);
        is_match
    })
}

fn unreadable(error: anyhow::Error) -> Failure {
    Failure::failed(format!("the history cannot be read: {error:#}"))
}

/// A gap concerns everybody who has a right among that log's paths.
fn may_read(rights: &CallerRights, site: &str, name: &Name) -> bool {
    if name.topic() == Topic::GAP {
        return rights.may_reach(if site.is_empty() { rights.root() } else { site });
    }
    rights.level(&pattern::join(site, &name.path), &name.source).is_some_and(|level| level >= name.access)
}

/// A question about one node of the tree.
struct AtNode<'a> {
    reader: Reader<'a>,
    rights: &'a CallerRights,
    path: &'a str,
    logs: &'a [LogView],
    now: i64,
}

impl AtNode<'_> {
    /// The series at and below the path that `is_wanted` takes and that the caller may read. `with_absences`
    /// adds those that say when nothing could be recorded there.
    fn select(&self, with_absences: bool, is_wanted: impl Fn(&str, &Name) -> bool) -> Vec<Selection> {
        let mut copied_since = BTreeMap::new();
        for LogView { site, start, .. } in self.logs {
            let start = start.saturating_sub(CLOCK_TOLERANCE_MILLIS);
            copied_since.entry(site.as_str()).and_modify(|since: &mut i64| *since = start.min(*since)).or_insert(start);
        }
        let want = |log: &LogView, name: &Arc<Name>| {
            let absolute = pattern::join(&log.site, &name.path);
            let is_absence = [Topic::GAP, Topic::of_mount(&name.path)].contains(&name.topic());
            let is_relevant_absence = with_absences && is_absence && pattern::below(&absolute, self.path).is_some();
            // Rights come first, so that a costly pattern is tried only on what the caller may read.
            let is_chosen = |relative: &&str| may_read(self.rights, &log.site, name) && is_wanted(relative, name);
            let relative =
                pattern::below(self.path, &absolute).filter(is_chosen).or(is_relevant_absence.then_some(""))?;

            // What a child has recorded itself stands in for what was heard of it here.
            let heard_at = if is_relevant_absence { self.path } else { &absolute };
            let ends = heard_at.match_indices('/').map(|(slash, _)| slash).filter(|&end| end > log.site.len());
            let before = ends.filter_map(|end| copied_since.get(&heard_at[..end]).copied()).min().unwrap_or(i64::MAX);
            Some(Wanted { name: name.clone(), path: relative.into(), before })
        };
        let select = |log: &LogView| {
            let wanted = Vec::from_iter(log.names.iter().map(|name| want(log, name.as_ref()?)));
            wanted.iter().any(Option::is_some).then(|| Selection { log: log.clone(), wanted })
        };
        self.logs.iter().filter_map(select).collect()
    }

    /// Fails for a node at and below which the caller may read nothing.
    fn browse(&self, request: &Request, has_logs: bool) -> Outcome {
        let selections = self.select(false, |_, _| true);
        if selections.is_empty() && !request.path.is_empty() {
            return Err(Failure::not_found());
        }
        if request.method == "dir" {
            return Ok(request.describe(methods_of_tree(request)));
        }
        let paths = selections.iter().flat_map(|it| it.wanted.iter().flatten()).map(|wanted| &*wanted.path);
        let mut names = BTreeSet::from_iter(paths.filter_map(|path| pattern::segments(path).next()));
        names.extend(has_logs.then_some(RECORDS));
        Ok(request.list(names))
    }

    fn get_log(&self, param: Raw<'_>) -> Outcome {
        let since = time(param, 1, "since")?.unwrap_or(self.now);
        let until = time(param, 2, "until")?.unwrap_or(self.now);
        let count = count(param, 3, "count")?.map_or(usize::MAX, |count| count.try_into().unwrap_or(usize::MAX));
        let selections = self.select(false, matcher(field(param, 4, "ri"))?);
        Ok(wire::log(&self.reader.log(&selections, since, until, count).map_err(unreadable)?, true))
    }

    fn get_snapshot(&self, param: Raw<'_>) -> Outcome {
        let (time, is_match) = (time(param, 1, "time")?.unwrap_or(self.now), matcher(field(param, 2, "ri"))?);
        let selections = self.select(false, |path, name| name.topic() != Topic::GAP && is_match(path, name));
        let snapshot = self.reader.snapshot(&selections, time).map_err(unreadable)?;
        let too_large = || Failure::failed("the snapshot would have over 8 MiB; ask at a node further down");
        Ok(wire::log(&snapshot.ok_or_else(too_large)?, false))
    }

    fn get_plot(&self, param: Raw<'_>) -> Outcome {
        let until = time(param, 2, "until")?.unwrap_or(self.now);
        let columns = count(param, 3, "columns")?.unwrap_or(500).clamp(1, 2000);
        let since = time(param, 1, "since")?.filter(|&since| since < until);
        let since = since.ok_or_else(|| Failure::invalid("`since` is required, and lies before `until`"))?;
        let is_value =
            |path: &str, name: &Name| path.is_empty() && name.source == "get" && name.signal.ends_with("chng");
        if self.select(false, is_value).is_empty() {
            return Ok(Value::List(Vec::new()).into());
        }
        Ok(plot::draw(&self.reader, &self.select(true, is_value), since, until, columns).map_err(unreadable)?.into())
    }
}

fn keep_readable(entries: &mut Vec<Entry>, site: &str, rights: &CallerRights) {
    let mut verdicts = BTreeMap::new();
    entries.retain(|entry| match &entry.series {
        Some(series) => {
            *verdicts.entry(Arc::as_ptr(&series.name)).or_insert_with(|| may_read(rights, site, &series.name))
        }
        None => !entry.kind.has_series(),
    });
    for series in entries.iter_mut().filter_map(|entry| entry.series.as_mut()).filter(|_| site.is_empty()) {
        series.path = pattern::below(rights.root(), &series.name.path).unwrap_or_default().into();
    }
}

fn fetch(reader: &Reader<'_>, log: &LogView, saved_end: i64, param: Raw<'_>, rights: &CallerRights) -> Outcome {
    let param = param.decode::<(i64, i64)>().ok().filter(|&(_, count)| count >= 0);
    let (offset, count) = param.ok_or_else(|| Failure::invalid("the parameter is a List of an ID and a count"))?;
    let mut ids = offset.clamp(0, HIGHEST_ID)..offset.saturating_add(count).min(saved_end);
    // An empty result says that the range has no more, so it reads on past what the caller may not see.
    loop {
        let mut entries = reader.fetch(log, ids.clone(), MAX_FETCHED).map_err(unreadable)?;
        let Some(last) = entries.last() else { return Ok(wire::records(&[], offset)) };
        ids.start = last.id + 1;
        keep_readable(&mut entries, &log.site, rights);
        if !entries.is_empty() {
            return Ok(wire::records(&entries, offset));
        }
    }
}

impl Question {
    pub(super) fn new(subject: Subject, rights: CallerRights, unsaved: Vec<Arc<Block>>) -> Self {
        Self { subject, rights, unsaved }
    }

    pub(in crate::services) fn answer(self, request: &Request, file: &File) -> Outcome {
        let (reader, rights, param) = (Reader { file, unsaved: self.unsaved }, &self.rights, request.param());
        let (node, has_logs) = match &self.subject {
            Subject::Log { log, saved_end } => return fetch(&reader, log, *saved_end, param, rights),
            Subject::Node { path, logs, has_logs, now } => {
                (AtNode { reader, rights, path, logs, now: *now }, *has_logs)
            }
        };
        match request.method.as_str() {
            "ls" | "dir" => node.browse(request, has_logs),
            _ if !param.is_null() && param.entries().is_none() => Err(Failure::invalid("the parameter is an IMap")),
            "getLog" => node.get_log(param),
            "getSnapshot" => node.get_snapshot(param),
            _ => node.get_plot(param),
        }
    }
}
