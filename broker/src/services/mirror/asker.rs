//! The service that keeps the mirror current: it follows mounts and signals, and asks what is due.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::Value;
use shvhub_protocol::Access;

use super::agenda::{Question, Task};
use super::answers::{Answers, POLL_PERIOD};
use super::device::{Coverage, Device, Errand};
use super::facts::{ALERTS, Alert};
use super::pace::Party;
use super::tree::Reading;
use super::wants::AllWants;
use super::{Change, Mirror};
use crate::client::{Answer, Call, Failure, Timeout};
use crate::config::Config;
use crate::pattern;
use crate::router::{LeaveReason, MissedSignals, Mount, ServiceSession};
use crate::services::host::{Context, Event, RecentLosses, Service, Signal, StatusRow};

/// A device that has just logged in is left alone for so long, and one that is gone again by then is not asked.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// After signals were lost, their devices are read again, but no more often than this.
const REREADING_PERIOD: Duration = Duration::from_secs(30);
/// So many calls are begun in one step.
const CALLS_IN_A_STEP: usize = 256;

pub(in crate::services) enum Purpose {
    Question { mount_point: Arc<str>, session: u64, task: Task },
    Errand { mount_point: Arc<str>, session: u64, ticket: u64 },
    FollowAlerts { mount_point: Arc<str>, session: u64 },
}

pub(in crate::services) struct Asker {
    last_session: u64,
    /// After a new link: the devices that were mounted before, and that the router has yet to tell of again.
    unconfirmed: BTreeSet<Arc<str>>,
    missed_signals: RecentLosses,
    /// The devices whose signals were lost, and when they are read again.
    to_reread: BTreeSet<Arc<str>>,
    reread_at: Option<Instant>,
    last_reread: Option<Instant>,
}

fn alerts_pattern(mount_point: &str) -> String {
    format!("{}/{ALERTS}:get:*chng", pattern::literally(mount_point))
}

/// `None` if no service may ask that any more. The request says who asks, as some methods insist on that.
fn call_for(question: &Question, device: &Device, wants: &AllWants) -> Option<Call> {
    let call = |path: &str, method| Call::new(path, method, &Value::Null).with_user_id();
    let of_device = |node, method| call(&pattern::join(&device.mount.mount_point, node), method);
    Some(match question {
        Question::Name => of_device(".app", "name"),
        Question::Version => of_device(".app", "version"),
        Question::Alerts => of_device(ALERTS, "get"),
        Question::List(place) => call(&place.path, "ls").with_access(wants.level_for_listing(&place.path)?),
        Question::Describe(path) => call(path, "dir").with_access(wants.level(path, "dir")?),
        Question::Read(path, _) => {
            let level = wants.level(path, "get")?;
            device.node(path)?.methods().harmless_getter().filter(|getter| getter.allows(Some(level)))?;
            call(path, "get").with_access(level)
        }
    })
}

impl Asker {
    fn on_mounted(&mut self, mount: Mount, context: &mut Context<Self>, mirror: &mut Mirror) {
        let mount_point = mount.mount_point.clone();
        let was_unconfirmed = self.unconfirmed.remove(&mount_point);
        if was_unconfirmed || !mirror.device(&mount_point).is_some_and(Device::is_online) {
            self.begin_session(&mount, context, mirror);
        }
        mirror.table.change(&mount_point, |device, changes| {
            device.mount = Mount { mount_point: device.mount.mount_point.clone(), ..mount };
            changes.push_back(Change::Mounted(device.mount.mount_point.clone()));
        });
    }

    fn begin_session(&mut self, mount: &Mount, context: &mut Context<Self>, mirror: &mut Mirror) {
        // A device may have left from a place above or below while there was no link.
        let is_related = |other: &&Arc<str>| pattern::are_related(other, &mount.mount_point);
        if !self.unconfirmed.is_empty() && mirror.device(&mount.mount_point).is_none() {
            for other in Vec::from_iter(self.unconfirmed.iter().filter(is_related).cloned()) {
                self.on_left_unnoticed(&other, context, mirror);
            }
        }
        let Mirror { table, wants, .. } = mirror;
        if table.get(&mount.mount_point).is_none() {
            table.insert(Device::new(mount.clone()));
        }
        table.pace.remove_device(&mount.mount_point);
        table.pace.add(&Party::questions(&mount.mount_point), mount.line.as_ref());
        self.last_session += 1;
        let settled = context.now() + SETTLING_TIME;
        table.change(&mount.mount_point, |device, changes| {
            device.end_session(changes);
            device.session = Some(self.last_session);
            device.plan_facts(wants.identity(), wants.alerts(), settled);
            if wants.reaches(&mount.mount_point) {
                let contents = device.contents.get_or_insert_default();
                contents.tree.doubt_signals(context.now());
                contents.plan_discovery(settled);
            }
        });
    }

    fn on_left(&mut self, mount_point: &str, reason: LeaveReason, context: &mut Context<Self>, mirror: &mut Mirror) {
        let Some(device) = mirror.device(mount_point).filter(|device| device.is_online()) else { return };
        let (mount_point, is_kept) = (device.mount.mount_point.clone(), device.contents.is_some());
        if device.follows_alerts {
            context.unsubscribe(&alerts_pattern(&mount_point));
        }
        self.unconfirmed.remove(&mount_point);
        mirror.table.pace.remove_device(&mount_point);
        mirror.table.change(&mount_point, |device, changes| {
            changes.push_back(Change::Left(mount_point.clone(), reason));
            device.end_session(changes);
        });
        if !is_kept {
            mirror.table.release(&mount_point);
        }
        mirror.table.limit_absent();
    }

    fn on_left_unnoticed(&mut self, mount_point: &str, context: &mut Context<Self>, mirror: &mut Mirror) {
        let reason = LeaveReason::LinkEnded("it left while the broker was too busy to note why".into());
        self.on_left(mount_point, reason, context, mirror);
    }

    fn on_signal(signal: &Signal<'_>, now: Instant, mirror: &mut Mirror) {
        let Some(device) = mirror.device_of(signal.path).filter(|device| device.is_online()) else { return };
        let (mount_point, has_contents) = (device.mount.mount_point.clone(), device.contents.is_some());
        if signal.name == "lsmod" {
            mirror.table.change(&mount_point, |device, changes| {
                if let Some(contents) = device.contents.as_mut().filter(|_| mirror.wants.reaches(signal.path)) {
                    contents.on_children_changed(signal.path, signal.value, changes, now);
                }
            });
            return;
        }
        let needed = signal.access().max(Access::BROWSE);
        let is_at_alerts = pattern::below(&mount_point, signal.path) == Some(ALERTS) && mirror.wants.alerts();
        let is_of_alerts = is_at_alerts && device.follows_alerts;
        let is_of_value = has_contents && mirror.wants.may_read(signal.path, needed);
        if (is_of_alerts || is_of_value) && device.awaits_value_of(signal.path) {
            mirror.table.change(&mount_point, |device, _| device.stop_awaiting_value());
        }
        if is_of_alerts {
            let alerts = Alert::gravest(signal.value);
            mirror.table.change(&mount_point, |device, changes| device.set_alerts(alerts, changes));
        } else if is_at_alerts {
            // The device may have got this node since it was asked.
            mirror.table.change(&mount_point, |device, _| device.plan_once(Question::Alerts, now));
        }
        if is_of_value {
            mirror.table.store_value(&mount_point, signal.path, Reading::of(signal.value, needed), true, now);
        }
    }

    fn on_missed(&mut self, MissedSignals { count, senders, .. }: MissedSignals, now: Instant, mirror: &Mirror) {
        match senders {
            Some(senders) => {
                self.to_reread.extend(senders.into_iter().filter(|sender| mirror.device(sender).is_some()))
            }
            None => self.to_reread.extend(mirror.table.mount_points()),
        }
        self.missed_signals.add(count, now);
        let earliest = self.last_reread.map_or(now, |last| last + REREADING_PERIOD);
        self.reread_at.get_or_insert(earliest.max(now + SETTLING_TIME));
    }

    fn reread(&mut self, now: Instant, mirror: &mut Mirror) {
        (self.reread_at, self.last_reread) = (None, Some(now));
        for mount_point in std::mem::take(&mut self.to_reread) {
            mirror.table.change(&mount_point, |device, _| {
                if device.is_online() {
                    device.plan_facts(false, device.follows_alerts, now);
                    if let Some(contents) = &mut device.contents {
                        contents.tree.doubt_signals(now);
                        contents.plan_discovery(now);
                    }
                }
            });
        }
    }

    fn ask_what_is_due(context: &mut Context<Self>, mirror: &mut Mirror) {
        for _ in 0..CALLS_IN_A_STEP {
            let Some(party) = mirror.table.pace.begin_turn(context.now()) else { return };
            let has_asked = if party.is_for_errands {
                Self::run_errand(&party.mount_point, context, mirror)
            } else {
                Self::ask_question(&party.mount_point, context, mirror)
            };
            if has_asked.is_none() {
                mirror.table.pace.end_turn(&party, 0, context.now());
                mirror.table.change(&party.mount_point, |_, _| ());
            }
            mirror.table.end_discovery_without_room(&party.mount_point, context.now());
        }
    }

    /// `None` if there is none.
    fn run_errand(mount_point: &Arc<str>, context: &mut Context<Self>, mirror: &mut Mirror) -> Option<()> {
        let next = mirror.table.change(mount_point, |device, _| device.session.zip(device.errands.pop_front()));
        let (session, Errand { ticket, call, .. }) = next??;
        context.call(call, Timeout::LONG, Purpose::Errand { mount_point: mount_point.clone(), session, ticket });
        Some(())
    }

    /// `None` if none is due.
    fn ask_question(mount_point: &Arc<str>, context: &mut Context<Self>, mirror: &mut Mirror) -> Option<()> {
        let (Mirror { table, wants, .. }, now) = (&mut *mirror, context.now());
        let next = table.change(mount_point, |device, changes| {
            device.begin_discovery_if_due(wants, changes, now);
            let task = device.take_due_task(now)?;
            Some((call_for(&task.question, device, wants), device.session?, task))
        });
        match next?? {
            (Some(call), session, task) => {
                context.call(
                    call,
                    Timeout::QUICK,
                    Purpose::Question { mount_point: mount_point.clone(), session, task },
                );
            }
            (None, session, task) => {
                Self::on_answer(mount_point, session, task, Err(Failure::not_found()), context, mirror)
            }
        }
        Some(())
    }

    /// Returns how long the turn has lasted, or `None` if the device has left since it began.
    fn end_turn(
        party: &Party,
        session: u64,
        answer: &Answer<'_>,
        now: Instant,
        mirror: &mut Mirror,
    ) -> Option<Duration> {
        mirror.device(&party.mount_point).filter(|device| device.session == Some(session))?;
        let size = answer.as_ref().map_or(0, |result| result.bytes().len());
        Some(mirror.table.pace.end_turn(party, size, now))
    }

    fn on_answer(
        mount_point: &Arc<str>,
        session: u64,
        task: Task,
        answer: Answer<'_>,
        context: &mut Context<Self>,
        mirror: &mut Mirror,
    ) {
        let now = context.now();
        if Self::end_turn(&Party::questions(mount_point), session, &answer, now, mirror).is_none() {
            return;
        }
        let follows_alerts = mirror.device(mount_point).is_some_and(|device| device.follows_alerts);
        if matches!(task.question, Question::Alerts) && answer.is_ok() && !follows_alerts {
            // A pattern for all devices would be passed on to mounted brokers, and bring the alerts of theirs too.
            let subscribe = Call::new(".broker/currentClient", "subscribe", &alerts_pattern(mount_point).into());
            context.call(
                subscribe,
                Timeout::USUAL,
                Purpose::FollowAlerts { mount_point: mount_point.clone(), session },
            );
        }
        Answers { table: &mut mirror.table, wants: &mirror.wants, mount_point, now }.take(task, answer);
    }

    /// Alerts may have changed before the subscription held, so they are read once more. Without a subscription
    /// that repeats for ever, which polls them.
    fn on_subscribed(
        mount_point: &str,
        session: u64,
        has_worked: bool,
        context: &mut Context<Self>,
        mirror: &mut Mirror,
    ) {
        let due = if has_worked { context.now() } else { context.now() + POLL_PERIOD };
        if mirror.device(mount_point).is_some_and(|device| device.session == Some(session)) {
            mirror.table.change(mount_point, |device, _| {
                device.follows_alerts = has_worked;
                device.plan_once(Question::Alerts, due);
            });
        } else if has_worked {
            context.unsubscribe(&alerts_pattern(mount_point));
        }
    }

    fn on_link_ended(&mut self, mirror: &mut Mirror) {
        for mount_point in mirror.table.mount_points() {
            mirror.table.change(&mount_point, |device, _| {
                if device.is_online() {
                    device.follows_alerts = false;
                    self.unconfirmed.insert(mount_point.clone());
                    device.contents.iter_mut().for_each(|contents| contents.coverage = Coverage::Unknown);
                }
            });
        }
    }
}

impl Service for Asker {
    type Shared = Mirror;
    type Settings = ();
    type Purpose = Purpose;
    type Command = Infallible;
    type Report = Infallible;

    fn settings(_: &Config) -> Option<()> {
        Some(())
    }

    fn start((): (), _: &mut Context<Self>, _: &mut Mirror) -> Self {
        Self {
            last_session: 0,
            unconfirmed: BTreeSet::new(),
            missed_signals: RecentLosses::default(),
            to_reread: BTreeSet::new(),
            reread_at: None,
            last_reread: None,
        }
    }

    fn session(&self, mirror: &Mirror) -> ServiceSession {
        let subscriptions = mirror.wants.subscriptions();
        ServiceSession { subscriptions, hears_of_mounts: true, ..ServiceSession::new("mirror") }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, mirror: &mut Mirror) {
        let now = context.now();
        match event {
            Event::Mounted(mount) => self.on_mounted(mount, context, mirror),
            Event::Left { mount_point, reason } => self.on_left(mount_point, reason, context, mirror),
            Event::Listed => {
                for mount_point in std::mem::take(&mut self.unconfirmed) {
                    self.on_left_unnoticed(&mount_point, context, mirror);
                }
            }
            Event::Signal(signal) => Self::on_signal(&signal, now, mirror),
            Event::Missed(missed) => self.on_missed(missed, now, mirror),
            Event::Answer(Purpose::Question { mount_point, session, task }, answer) => {
                Self::on_answer(&mount_point, session, task, answer, context, mirror);
            }
            Event::Answer(Purpose::Errand { mount_point, session, ticket }, answer) => {
                let took =
                    Self::end_turn(&Party::errands(&mount_point), session, &answer, now, mirror).unwrap_or_default();
                let result = answer.map(|result| result.bytes().to_vec());
                mirror.table.changes.push_back(Change::Answered { ticket, result, took });
                // Its next errand can have a turn now.
                mirror.table.change(&mount_point, |_, _| ());
            }
            Event::Answer(Purpose::FollowAlerts { mount_point, session }, answer) => {
                Self::on_subscribed(&mount_point, session, answer.is_ok(), context, mirror);
            }
            Event::Deadline => {
                if self.reread_at.is_some_and(|at| at <= now) {
                    self.reread(now, mirror);
                }
                Self::ask_what_is_due(context, mirror);
            }
            Event::LinkEnded => self.on_link_ended(mirror),
            Event::Request(request) => context.answer(request, Err(Failure::not_found())),
            Event::Change(_) | Event::Stop => {}
        }
    }

    fn next_deadline(&self, mirror: &Mirror) -> Option<Instant> {
        [mirror.table.pace.next_deadline(), self.reread_at].into_iter().flatten().min()
    }

    fn status(&self, now: Instant, mirror: &Mirror) -> Vec<StatusRow> {
        let mut rows = mirror.table.status();
        rows.extend(self.missed_signals.warning("mirror", "signals came too fast, so values are read again", now));
        rows
    }
}
