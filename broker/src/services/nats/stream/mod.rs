//! The records of the history, into a JetStream stream, each exactly once.
//!
//! A message ID stops doubles only for a while. So each message also names the one before it on its
//! subject, and the server refuses it otherwise. That allows one message on its way for each subject,
//! which is why the records are spread over several.

pub(in crate::services) mod jetstream;
mod lane;
mod page;
mod position;

use std::time::{Duration, Instant};

use bytes::Bytes;
use shvhub_chainpack::{Raw, Value};

use self::lane::{LANES, Lane};
use self::page::{PAGE, Page};
use self::position::Position;
pub(in crate::services) use self::position::StreamState;
use super::subjects::subject;
use crate::client::{Call, Timeout, walk};
use crate::config::{BridgeSettings, Config};
use crate::pattern::Paths;
use crate::router::ServiceSession;
use crate::services::bridge::{self, pause_after};
use crate::services::host::{Context, Event, Health, Service, StatusRow};
use crate::services::mirror::Mirror;

/// How long it waits when the stream has all records.
const PAUSE: Duration = Duration::from_secs(1);
/// A message's headers count toward the server's limits.
const ROOM_FOR_HEADERS: usize = 1024;
const RECORDS: &str = ".history/.records";

#[derive(Clone, PartialEq)]
pub(in crate::services) struct Settings {
    bridge: BridgeSettings,
    pub(in crate::services) stream: String,
}

/// The last message on a lane's subject.
pub(in crate::services) struct LaneEnd {
    pub(in crate::services) sequence: u64,
    pub(in crate::services) payload: Bytes,
}

pub(in crate::services) enum Command {
    ReadPosition,
    WritePosition(Vec<u8>),
    /// Gives up all that is under way. After the pause it waits for a connection, and makes the stream if there is none.
    Open {
        pause: Duration,
    },
    Inspect,
    FindEnd {
        lane: usize,
        subject: String,
    },
    Publish {
        lane: usize,
        subject: String,
        message_id: String,
        after_sequence: u64,
        text: Bytes,
    },
}

pub(in crate::services) enum Report {
    /// `None` if there is no such file.
    PositionRead(Result<Option<Vec<u8>>, String>),
    PositionWritten(Result<(), String>),
    /// For `Open` and for `Inspect`.
    Stream(StreamState),
    End {
        lane: usize,
        end: Option<LaneEnd>,
    },
    Stored {
        lane: usize,
        sequence: u64,
    },
    /// The server has refused a message, as its lane ends elsewhere. This is how things stand there.
    WrongEnd {
        lane: usize,
        end: Option<LaneEnd>,
        stream: StreamState,
    },
    Failed(String),
}

/// What the feed is waiting for.
enum Step {
    Position,
    Stream,
    NameOfLog(StreamState),
    Ends {
        left: usize,
    },
    Pause {
        until: Instant,
    },
    Span,
    Records {
        end_of_log: i64,
    },
    /// A stream that has been made anew, or has lost its end, needs records that the lanes count as stored.
    Inspection(Page),
    Storing {
        next_id: i64,
    },
    Saving,
}

/// One log on its way into one stream.
struct Route {
    log: String,
    /// What each message ID begins with.
    name: String,
    stream: StreamState,
    lanes: Vec<Lane>,
    position: Position,
}

impl Route {
    fn last_sequence(&self) -> u64 {
        self.lanes.iter().map(Lane::last_sequence).max().unwrap_or(0)
    }

    /// The position in the middle of a page.
    fn reached(&self) -> Position {
        let mut position = self.position.clone();
        position.sequence = position.sequence.max(self.last_sequence());
        position.lane_ids = self.lanes.iter().map(Lane::last_id).collect();
        position
    }

    fn check_that_it_is_the_same(&self, stream: &StreamState, sequence: u64) -> Result<(), String> {
        let is_same = stream.created_nanos == self.stream.created_nanos && stream.last_sequence >= sequence;
        if is_same { Ok(()) } else { Err("the stream has been replaced".into()) }
    }
}

pub(in crate::services) struct Feed {
    settings: Settings,
    export: Paths,
    step: Step,
    route: Option<Route>,
    /// The position of the last route, or the one from the file.
    remembered: Option<Position>,
    /// Answers to the calls of an earlier try are ignored.
    try_number: u64,
    failures: usize,
    health: Health,
    file_problem: Option<String>,
}

impl Feed {
    fn call(&self, path: &str, method: &str, param: &Value, context: &mut Context<Self>) {
        context.call(Call::new(path, method, param), Timeout::USUAL, self.try_number);
    }

    /// It goes on from where the stream ends, which after any failure is looked up anew.
    fn open(&mut self, pause: Duration, context: &mut Context<Self>) {
        self.try_number += 1;
        (self.step, self.route) = (Step::Stream, None);
        context.submit(Command::Open { pause });
    }

    fn on_failure(&mut self, cause: &str, context: &mut Context<Self>) {
        self.health = Health::Failing(format!("records wait in the history: {cause}"));
        let reached = self.route.as_ref().filter(|_| matches!(self.step, Step::Storing { .. })).map(Route::reached);
        self.open(pause_after(self.failures.min(3)), context);
        // A full stream refuses a part of a page, and may have passed the rest on to a consumer by the next try.
        if let Some(position) = reached.filter(|position| Some(position) != self.remembered.as_ref()) {
            context.submit(Command::WritePosition(position.to_stored()));
            self.remembered = Some(position);
        }
        self.failures += 1;
    }

    fn ask_for_span(&mut self, context: &mut Context<Self>) {
        let Some(route) = &self.route else { return };
        self.call(&format!("{RECORDS}/{}", route.log), "span", &Value::Null, context);
        self.step = Step::Span;
    }

    fn begin_route(
        &mut self,
        listing: Raw<'_>,
        stream: StreamState,
        context: &mut Context<Self>,
    ) -> Result<(), String> {
        let log = walk::names(listing).last().ok_or("there is no log")?.to_owned();
        let gateway = &self.settings.bridge.gateway;
        let start = Position::at_start(&log, &self.settings.stream, &stream);
        let position = self.remembered.clone().filter(|position| position.applies_to(&start, &stream)).unwrap_or(start);
        let lane = |number| {
            let subject = subject(gateway, "history", &format!("{log}/{number}"));
            Lane::new(number, subject, position.lane_ids.get(number).copied())
        };
        let lanes = Vec::from_iter((0..LANES).map(lane));
        lanes.iter().for_each(|lane| context.submit(lane.find_end()));

        self.route = Some(Route { name: subject(gateway, &log, ""), log, stream, lanes, position });
        self.step = Step::Ends { left: LANES };
        Ok(())
    }

    fn on_answer(&mut self, result: Raw<'_>, context: &mut Context<Self>) -> Result<(), String> {
        match (&self.step, &self.route) {
            (&Step::NameOfLog(stream), _) => self.begin_route(result, stream, context)?,
            (Step::Span, Some(route)) => {
                let end_of_log =
                    result.items().and_then(|mut ends| ends.nth(1)?.as_int()).ok_or("the log has no span")?;
                if route.position.next_id < end_of_log {
                    let range = Value::from_iter([route.position.next_id, 1 << 60]);
                    self.call(&format!("{RECORDS}/{}", route.log), "fetch", &range, context);
                    self.step = Step::Records { end_of_log };
                } else {
                    self.health = Health::Working;
                    self.step = Step::Pause { until: context.now() + PAUSE };
                }
            }
            (&Step::Records { end_of_log }, Some(route)) => {
                let max_size = route.stream.max_message_size.saturating_sub(ROOM_FOR_HEADERS);
                match Page::read(result, route.position.next_id, &self.export, max_size) {
                    Some(page) if !page.records.is_empty() => {
                        self.step = Step::Inspection(page);
                        context.submit(Command::Inspect);
                    }
                    // Without any record, the rest of the log is hidden from the role, and need not be searched again.
                    page => self.end_page(page.map_or(end_of_log, |page| page.next_id), context),
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn end_page(&mut self, next_id: i64, context: &mut Context<Self>) {
        let Some(route) = &mut self.route else { return };
        route.position.next_id = next_id;
        if route.position.lane_ids.iter().all(|&id| id < next_id) {
            route.position.lane_ids.clear();
        }
        route.position.sequence = route.position.sequence.max(route.last_sequence());
        context.submit(Command::WritePosition(route.position.to_stored()));
        self.remembered = Some(route.position.clone());
        (self.step, self.health, self.failures) = (Step::Saving, Health::Working, 0);
    }

    fn end_page_if_stored(&mut self, context: &mut Context<Self>) {
        if let (&Step::Storing { next_id }, Some(route)) = (&self.step, &self.route)
            && route.lanes.iter().all(Lane::is_idle)
        {
            self.end_page(next_id, context);
        }
    }

    fn store_page(&mut self, stream: &StreamState, context: &mut Context<Self>) -> Result<(), String> {
        let (Step::Inspection(page), Some(route)) = (&mut self.step, &mut self.route) else { return Ok(()) };
        route.check_that_it_is_the_same(stream, route.last_sequence())?;
        for record in page.records.drain(..) {
            route.lanes[record.id.rem_euclid(LANES as i64) as usize].add(record);
        }
        route
            .lanes
            .iter()
            .filter_map(|lane| lane.publish_first(&route.name))
            .for_each(|publish| context.submit(publish));
        self.step = Step::Storing { next_id: page.next_id };
        self.end_page_if_stored(context);
        Ok(())
    }

    fn on_report(&mut self, report: Report, context: &mut Context<Self>) -> Result<(), String> {
        match (report, &mut self.step, &mut self.route) {
            (Report::Failed(cause), ..) => return Err(cause),
            (Report::PositionRead(outcome), ..) => {
                self.file_problem = outcome.as_ref().err().cloned();
                self.remembered = outcome.ok().flatten().and_then(|bytes| Position::from_stored(&bytes));
                self.open(Duration::ZERO, context);
            }
            // A disk that fails must not stop the records, which the stream itself mostly keeps from doubling.
            (Report::PositionWritten(outcome), Step::Saving, _) => {
                self.file_problem = outcome.err();
                self.ask_for_span(context);
            }
            (Report::PositionWritten(outcome), ..) => self.file_problem = outcome.err(),
            (Report::Stream(stream), Step::Stream, _) => {
                self.call(RECORDS, "ls", &Value::Null, context);
                self.step = Step::NameOfLog(stream);
            }
            (Report::Stream(stream), ..) => self.store_page(&stream, context)?,
            (Report::End { lane, end }, Step::Ends { left }, Some(route)) => {
                route.lanes[lane].go_on_from(end)?;
                *left -= 1;
                if *left == 0 {
                    let newest_id = route.lanes.iter().map(Lane::last_id).max().unwrap_or(0);
                    route.position.next_id = route.position.next_id.max(newest_id - PAGE);
                    self.ask_for_span(context);
                }
            }
            (Report::Stored { lane, sequence }, _, Some(route)) => {
                route.lanes[lane].on_stored(sequence);
                match route.lanes[lane].publish_first(&route.name) {
                    Some(publish) => context.submit(publish),
                    None => self.end_page_if_stored(context),
                }
            }
            (Report::WrongEnd { lane, end, stream }, _, Some(route)) => {
                route.check_that_it_is_the_same(&stream, 0)?;
                route.lanes[lane].explain_wrong_end(end.as_ref(), &stream)?;
                route.lanes[lane].publish_first(&route.name).into_iter().for_each(|publish| context.submit(publish));
            }
            _ => {}
        }
        Ok(())
    }
}

impl Service for Feed {
    type Shared = Mirror;
    type Settings = Settings;
    /// The number of the try.
    type Purpose = u64;
    type Command = Command;
    type Report = Report;

    fn settings(config: &Config) -> Option<Settings> {
        let nats = config.nats.as_ref().filter(|_| config.history.is_some())?;
        Some(Settings { bridge: nats.bridge.clone(), stream: nats.stream.clone()? })
    }

    fn start(settings: Settings, context: &mut Context<Self>, _: &mut Mirror) -> Self {
        context.submit(Command::ReadPosition);
        Self {
            export: Paths::new(settings.bridge.export.iter().map(String::as_str)),
            settings,
            step: Step::Position,
            route: None,
            remembered: None,
            try_number: 0,
            failures: 0,
            health: Health::Connecting,
            file_problem: None,
        }
    }

    /// No call from outside goes over this session, so it may have more than its role.
    fn session(&self, _: &Mirror) -> ServiceSession {
        ServiceSession { may_fetch_logs: true, ..bridge::session("nats-stream", &self.settings.bridge) }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, _: &mut Mirror) {
        let outcome = match event {
            Event::Report(report) => self.on_report(report, context),
            Event::Answer(try_number, answer) if try_number == self.try_number => {
                answer.map_err(|failure| failure.to_string()).and_then(|result| self.on_answer(result, context))
            }
            Event::Deadline => return self.ask_for_span(context),
            _ => return,
        };
        if let Err(cause) = outcome {
            self.on_failure(&cause, context);
        }
    }

    fn next_deadline(&self, _: &Mirror) -> Option<Instant> {
        if let Step::Pause { until } = self.step { Some(until) } else { None }
    }

    fn status(&self, _: Instant, _: &Mirror) -> Vec<StatusRow> {
        let name = format!("stream {}", self.settings.stream);
        let of_file =
            |problem| format!("after a restart, records that the stream has removed may be sent again: {problem}");
        let warning = self.file_problem.as_ref().map(|problem| StatusRow::warning(&name, of_file(problem)));
        // Until the first try, the bridge's own row says all there is to say.
        let row = (self.health != Health::Connecting).then(|| StatusRow { name, health: self.health.clone() });
        row.into_iter().chain(warning).collect()
    }
}
