//! The nodes of `.history`. A caller gets only records whose real path it may read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use shvhub_chainpack::{DateTime, Raw, Value};
use shvhub_protocol::{Access, MethodInfo};
use tokio::task::spawn_blocking;

use super::file::File;
use super::log::{Log, LogView};
use super::query::{Entry, Reader, Selection, Wanted};
use super::series::{Name, Topic};
use super::wire::{self, Encoded, HIGHEST_ID};
use super::{History, clocks, plot};
use crate::client::{Caller, Failure};
use crate::pattern::{self, Index, Ri};
use crate::services::request::{Request, failed, invalid, not_found};

pub(super) const OPEN_METHODS: &[&str] = &["ls", "dir", "getLog", "getSnapshot", "getPlot", "logs", "span", "fetch"];
pub(super) const RECORDS: &str = ".records";
const MOST_FETCHED: usize = 4096;
/// Two brokers never give a signal quite the same time, so a copy counts from this long before its start.
const CLOCK_TOLERANCE_MILLIS: i64 = 2000;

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

type Outcome = Result<Encoded, Failure>;

/// One request on its way to its answer.
pub(super) struct Visit<'a> {
    history: &'a History,
    link: &'a Caller,
    request: &'a Request,
    /// The subtree that the caller sees as the root.
    root: String,
    is_service: bool,
}

/// The parameter is an IMap, but some programs send a Map.
fn field<'p>(param: Raw<'p>, key: i64, name: &str) -> Option<Raw<'p>> {
    param.int_field(key).or(param.field(name)).filter(|value| !value.is_null())
}

fn time(param: Raw<'_>, key: i64, name: &str) -> Result<Option<i64>, Failure> {
    let read = |value: Raw<'_>| value.as_date_time().ok_or_else(|| invalid(format!("`{name}` is a DateTime")));
    Ok(field(param, key, name).map(read).transpose()?.map(DateTime::unix_millis))
}

fn count(param: Raw<'_>, key: i64, name: &str) -> Result<Option<i64>, Failure> {
    let problem = || invalid(format!("`{name}` is a whole number from 0"));
    field(param, key, name).map(|value| value.as_int().filter(|&count| count >= 0).ok_or_else(problem)).transpose()
}

fn is_any(ri: Option<Raw<'_>>) -> Result<impl Fn(&str, &Name) -> bool + use<>, Failure> {
    let mut index = Index::default();
    let text = ri.map_or(Some("**:*:*"), Raw::as_str).filter(|text| text.len() <= 1024);
    index.insert(
        Ri::parse_signal(text.ok_or_else(|| invalid("`ri` is a pattern of up to 1,024 bytes"))?).map_err(invalid)?,
        (),
    );
    Ok(move |path: &str, name: &Name| {
        let mut is_match = false;
        index.matches(path, &[&name.source, &name.signal], |()| is_match = true);
        is_match
    })
}

impl<'a> Visit<'a> {
    pub(super) async fn answer(history: &'a History, link: &'a Caller, request: &'a Request) -> Outcome {
        let rights = request.rights(link, &[]).await?;
        let visit = Self { history, link, request, root: rights.root, is_service: rights.is_service };
        let names: Vec<_> = pattern::segments(&request.path).collect();
        let absolute = |names: &[&str]| pattern::join(&visit.root, &names.join("/"));
        match &names[..] {
            [site @ .., RECORDS, name] => visit.on_log(&absolute(site), name).await,
            [site @ .., RECORDS] => visit.on_records(&absolute(site)),
            names => visit.on_tree(&absolute(names)).await,
        }
    }

    /// The logs that the caller can know of, each with its place, its site as the caller has it, and its name.
    fn logs(&self) -> Vec<(usize, String, String)> {
        let describe = |(index, log): (usize, &Log)| {
            let site = if index == 0 { "" } else { pattern::below(&self.root, &log.stored().site)? };
            Some((index, site.to_owned(), log.stored().name.clone()))
        };
        self.history.book.borrow().logs().iter().enumerate().filter_map(describe).collect()
    }

    fn logs_at(&self, site: &str) -> Vec<(usize, String)> {
        let is_there = |(_, own_site, _): &(_, String, _)| pattern::join(&self.root, own_site) == site;
        self.logs().into_iter().filter(is_there).map(|(index, _, name)| (index, name)).collect()
    }

    fn on_records(&self, site: &str) -> Outcome {
        let logs = self.logs_at(site);
        match self.request.method.as_str() {
            "ls" if !logs.is_empty() => self.request.list(logs.iter().map(|(_, name)| name.as_str())).map(Into::into),
            "dir" if !logs.is_empty() => self.request.describe(&[]).map(Into::into),
            _ => Err(not_found()),
        }
    }

    async fn on_log(&self, site: &str, name: &str) -> Outcome {
        let (index, _) = self.logs_at(site).into_iter().find(|(_, other)| other == name).ok_or_else(not_found)?;
        let methods = if index == 0 { &OF_LOG[..2] } else { &OF_LOG };
        if !self.is_service {
            self.request.check(methods)?;
        }
        let result = match self.request.method.as_str() {
            "fetch" => return self.fetch(index).await,
            "dir" => self.request.describe(methods)?,
            "ls" => self.request.list([])?,
            "span" => {
                let book = self.history.book.borrow();
                let log = &book.logs()[index];
                Value::from_iter([log.stored().ids.start, log.stored().ids.end, log.keep_span()])
            }
            "lastSync" => self.history.copier.last_sync(index).into(),
            "sync" => self.history.copier.hurry().into(),
            _ => return Err(not_found()),
        };
        Ok(result.into())
    }

    async fn on_tree(&self, path: &str) -> Outcome {
        let methods = if self.request.path.is_empty() { &OF_TREE[..] } else { &OF_TREE[..3] };
        self.request.check(methods)?;
        let param = self.request.param()?;
        match self.request.method.as_str() {
            "ls" => self.request.list(self.children(path).await?.iter().map(String::as_str)).map(Into::into),
            "dir" => self.children(path).await.and_then(|_| self.request.describe(methods)).map(Into::into),
            "logs" => Ok(self.list_logs().await?.into()),
            "status" => Ok(self.history.describe().into()),
            _ if !param.is_null() && param.entries().is_none() => Err(invalid("the parameter is an IMap")),
            "getLog" => self.get_log(path, param).await,
            "getSnapshot" => self.get_snapshot(path, param).await,
            _ => self.get_plot(path, param).await,
        }
    }

    async fn list_logs(&self) -> Result<Value, Failure> {
        let logs = self.logs();
        let sites: Vec<_> = logs.iter().map(|(_, site, _)| pattern::join(&self.root, site)).collect();
        let levels =
            self.request.rights(self.link, &Vec::from_iter(sites.iter().map(|site| (&**site, "")))).await?.levels;
        let shown = logs.into_iter().zip(levels).filter(|((index, ..), level)| *index == 0 || *level > 0);
        Ok(shown.map(|((_, site, name), _)| Value::from_iter([site, name])).collect())
    }

    /// Fails for a node at and below which the caller may read nothing.
    async fn children(&self, path: &str) -> Result<BTreeSet<String>, Failure> {
        let selections = self.select(path, false, |_, _| true).await?;
        let paths = selections.iter().flat_map(|it| it.wanted.iter().flatten()).map(|wanted| &*wanted.path);
        let mut names: BTreeSet<_> =
            paths.filter_map(|path| pattern::segments(path).next()).map(String::from).collect();
        if selections.is_empty() && !self.request.path.is_empty() {
            return Err(not_found());
        }
        names.extend((!self.logs_at(path).is_empty()).then(|| RECORDS.into()));
        Ok(names)
    }

    /// Whether the caller may see each. A gap concerns everybody.
    async fn may_read(&self, series: &[(String, &Name)]) -> Result<Vec<bool>, Failure> {
        let targets: Vec<_> = series.iter().map(|(path, name)| (path.as_str(), name.source.as_str())).collect();
        let levels = self.request.rights(self.link, &targets).await?.levels;
        let is_allowed =
            |((_, name), level): (&(_, &Name), u8)| name.topic() == Topic::GAP || level >= name.access.level().max(1);
        Ok(series.iter().zip(levels).map(is_allowed).collect())
    }

    /// The series at and below `path` that `is_wanted` takes and that the caller may read. `with_absences`
    /// adds those that say when nothing could be recorded there.
    async fn select(
        &self,
        path: &str,
        with_absences: bool,
        is_wanted: impl Fn(&str, &Name) -> bool,
    ) -> Result<Vec<Selection>, Failure> {
        let is_near = |log: &&Log| pattern::are_related(&log.stored().site, path);
        let logs: Vec<_> = self.history.book.borrow().logs().iter().filter(is_near).map(Log::view).collect();
        let mut copied_since = BTreeMap::new();
        for LogView { site, start, .. } in &logs {
            let start = start.saturating_sub(CLOCK_TOLERANCE_MILLIS);
            copied_since.entry(site.as_str()).and_modify(|since: &mut i64| *since = start.min(*since)).or_insert(start);
        }

        let mut selections = Vec::new();
        for log in &logs {
            let mut found = Vec::new();
            for (number, name) in log.names.iter().enumerate().filter_map(|(number, it)| Some((number, it.as_ref()?))) {
                let absolute = pattern::join(&log.site, &name.path);
                let is_absence = [Topic::GAP, Topic::of_mount(&name.path)].contains(&name.topic());
                let is_relevant_absence = with_absences && is_absence && pattern::below(&absolute, path).is_some();
                let relative = pattern::below(path, &absolute).filter(|relative| is_wanted(relative, name));
                let Some(relative) = relative.or(is_relevant_absence.then_some("")) else { continue };

                // What a child has recorded itself stands in for what was heard of it here.
                let heard_at = if is_relevant_absence { path } else { &absolute };
                let ends = heard_at.match_indices('/').map(|(slash, _)| slash).filter(|&end| end > log.site.len());
                let before =
                    ends.filter_map(|end| copied_since.get(&heard_at[..end]).copied()).min().unwrap_or(i64::MAX);
                let wanted = Wanted { name: name.clone(), path: relative.into(), before };
                found.push((number, wanted, is_relevant_absence, (absolute, &**name)));
            }
            let allowed = self.may_read(&Vec::from_iter(found.iter().map(|it| it.3.clone()))).await?;
            let mut selection = Selection { log: log.clone(), wanted: vec![None; log.names.len()] };
            for ((number, wanted, is_absence, _), is_allowed) in found.into_iter().zip(allowed) {
                selection.wanted[number] = (is_allowed || is_absence).then_some(wanted);
            }
            selections.extend(selection.wanted.iter().any(Option::is_some).then_some(selection));
        }
        Ok(selections)
    }

    /// Call this before the logs are looked at. It gives the present time.
    fn now(&self) -> i64 {
        self.history.book.borrow_mut().freeze(clocks())
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (path, unsaved) = (self.history.path.clone(), self.history.book.borrow().unsaved_blocks());
        let outcome =
            spawn_blocking(move || query(&Reader { file: File::connect(&path)?, unsaved })).await.map_err(failed)?;
        outcome.map_err(|error| failed(format!("the history cannot be read: {error:#}")))
    }

    async fn get_log(&self, path: &str, param: Raw<'_>) -> Outcome {
        let now = self.now();
        let (since, until) = (time(param, 1, "since")?.unwrap_or(now), time(param, 2, "until")?.unwrap_or(now));
        let count = count(param, 3, "count")?.map_or(usize::MAX, |count| count.try_into().unwrap_or(usize::MAX));
        let selections = self.select(path, false, is_any(field(param, 4, "ri"))?).await?;
        self.read(move |reader| Ok(wire::log(&reader.log(&selections, since, until, count)?, true))).await
    }

    async fn get_snapshot(&self, path: &str, param: Raw<'_>) -> Outcome {
        let now = self.now();
        let (time, is_match) = (time(param, 1, "time")?.unwrap_or(now), is_any(field(param, 2, "ri"))?);
        let selections =
            self.select(path, false, |path, name| name.topic() != Topic::GAP && is_match(path, name)).await?;
        let snapshot =
            self.read(move |reader| Ok(reader.snapshot(&selections, time)?.map(|all| wire::log(&all, false))));
        snapshot.await?.ok_or_else(|| failed("the snapshot would have over 8 MiB; ask at a node further down"))
    }

    async fn get_plot(&self, path: &str, param: Raw<'_>) -> Outcome {
        let now = self.now();
        let (until, columns) = (time(param, 2, "until")?.unwrap_or(now), count(param, 3, "columns")?.unwrap_or(500));
        let since = time(param, 1, "since")?.filter(|&since| since < until);
        let since = since.ok_or_else(|| invalid("`since` is required, and lies before `until`"))?;
        let is_value =
            |path: &str, name: &Name| path.is_empty() && name.source == "get" && name.signal.ends_with("chng");
        if self.select(path, false, is_value).await?.is_empty() {
            return Ok(Value::List(Vec::new()).into());
        }
        let selections = self.select(path, true, is_value).await?;
        self.read(move |reader| Ok(plot::draw(reader, &selections, since, until, columns.clamp(1, 2000))?.into())).await
    }

    /// Only what is on the disk, since a power cut could give the IDs of the rest to other records.
    async fn fetch(&self, index: usize) -> Outcome {
        let param = self.request.param()?.decode::<(i64, i64)>().ok().filter(|&(_, count)| count >= 0);
        let (offset, count) = param.ok_or_else(|| invalid("the parameter is a List of an ID and a count"))?;
        let (log, saved_end) = {
            let book = self.history.book.borrow();
            (book.logs()[index].view(), book.logs()[index].stored().ids.end)
        };
        let mut ids = offset.clamp(0, HIGHEST_ID)..offset.saturating_add(count).min(saved_end);
        // An empty result says that the range has no more, so it reads on past what the caller may not see.
        loop {
            let (view, range) = (log.clone(), ids.clone());
            let entries = self.read(move |reader| reader.fetch(&view, range, MOST_FETCHED)).await?;
            let Some(last) = entries.last() else { return Ok(wire::records(&[], offset)) };
            ids.start = last.id + 1;
            let shown = self.shown_of(&log.site, entries).await?;
            if !shown.is_empty() {
                return Ok(wire::records(&shown, offset));
            }
        }
    }

    async fn shown_of(&self, site: &str, mut entries: Vec<Entry>) -> Result<Vec<Entry>, Failure> {
        let all = entries.iter().filter_map(|entry| Some(entry.series.as_ref()?.name.clone()));
        let names: BTreeMap<_, _> = all.map(|name| (Arc::as_ptr(&name), name)).collect();
        let series: Vec<_> = names.values().map(|name| (pattern::join(site, &name.path), &**name)).collect();
        let allowed: BTreeMap<_, _> = names.keys().zip(self.may_read(&series).await?).collect();
        entries.retain(|entry| match &entry.series {
            Some(series) => allowed[&Arc::as_ptr(&series.name)],
            None => !entry.kind.has_series(),
        });
        for series in entries.iter_mut().filter_map(|entry| entry.series.as_mut()).filter(|_| site.is_empty()) {
            series.path = pattern::below(&self.root, &series.name.path).unwrap_or_default().into();
        }
        Ok(entries)
    }
}
