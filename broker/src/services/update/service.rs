//! `.broker/update`, through which the console uploads an image and follows its rollout.
//!
//! Each user has an upload and a rollout of their own, and every call of a rollout is made with its user's rights.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shvhub_chainpack::{Raw, Value};
use shvhub_protocol::{Access, MethodInfo};
use tracing::info;

use super::rollout::Ticket;
use super::{Image, Options, Phase, Rollout, Stage, Target};
use crate::auth::AUDIT;
use crate::client::Failure;
use crate::config::Config;
use crate::pattern;
use crate::router::ServiceSession;
use crate::services::host::{CallerRights, Context, Event, Request, Requester, Service, StatusRow};
use crate::services::mirror::Mirror;

const MAX_IMAGE: usize = 16 << 20;
/// So many users can each have an upload and a rollout in memory.
const MAX_USERS: usize = 4;
const MAX_PATTERN: usize = 1024;
/// For so long after it was begun, a rollout that has failed is among the warnings.
const FAILURE_SHOWN_FOR: Duration = Duration::from_hours(24);
const OPTIONS: Options = Options { wave_size: 8, max_absence: Duration::from_mins(5) };
const METHODS: [MethodInfo; 5] = [
    MethodInfo::new("upload", "[i:offset,x:bytes]", "", Access::SUPER_SERVICE),
    MethodInfo::new("plan", "s", "", Access::SUPER_SERVICE),
    MethodInfo::new("start", "", "", Access::SUPER_SERVICE),
    MethodInfo::new("stop", "", "", Access::SUPER_SERVICE),
    MethodInfo::getter("status", "{?}|n", Access::SUPER_SERVICE),
];

pub(in crate::services) struct CheckImage {
    /// That of the plan.
    pub(in crate::services) number: u64,
    pub(in crate::services) bytes: Vec<u8>,
    pub(in crate::services) key_files: Vec<PathBuf>,
}

pub(in crate::services) struct ImageChecked {
    pub(in crate::services) number: u64,
    pub(in crate::services) image: Result<Image, String>,
}

struct Plan {
    number: u64,
    pattern: String,
    /// Whose rights its calls have.
    requester: Requester,
    /// The request `plan`, until there is a plan to show.
    request: Option<Request>,
    /// `None` while the image is being checked.
    rollout: Option<Rollout>,
    /// The audit log has its beginning, and not yet its end.
    is_running: bool,
    /// Another user who has stopped it.
    stopped_by: Option<String>,
}

struct Workspace {
    upload: Vec<u8>,
    plan: Option<Plan>,
    used_at: Instant,
}

pub(in crate::services) struct Updates {
    key_files: Vec<PathBuf>,
    by_user: BTreeMap<Arc<str>, Workspace>,
    last_number: u64,
}

fn may_update(rights: &CallerRights, target: &Target) -> bool {
    let steps = [
        ("fwUpdate", "write", Access::SERVICE),
        (".device", "reset", Access::COMMAND),
        ("fwStable", "confirm", Access::SERVICE),
    ];
    steps
        .into_iter()
        .all(|(node, method, needed)| rights.level(&pattern::join(target.path(), node), method) >= Some(needed))
}

/// Whether the rollout has sent the device anything, or still may.
fn is_affected(target: &&Target) -> bool {
    !matches!(target.stage(), Stage::UpToDate | Stage::Skipped(_))
}

impl Plan {
    fn phase(&self) -> Phase {
        self.rollout.as_ref().map_or(Phase::Planning, Rollout::phase)
    }

    /// Makes the calls that are due, and draws the conclusions if a phase has ended.
    fn advance(&mut self, context: &mut Context<Updates>) {
        let Some(rollout) = &mut self.rollout else { return };
        if matches!(rollout.phase(), Phase::Planning | Phase::Running) && self.requester.rights().have_ended() {
            rollout.abort("the user or the token that has begun the update is no longer valid");
        }
        while let Some((call, timeout, ticket)) = rollout.next_call(context.now()) {
            match self.requester.authorise(call) {
                Ok(call) => context.call(call, timeout, (self.number, ticket)),
                Err(refusal) => rollout.on_answer(ticket, Err(refusal), context.now()),
            }
        }

        let version = rollout.image().version();
        while let Some(target) = rollout.next_changed() {
            let (mount, from, by) = (target.path(), target.version.as_deref(), self.requester.name());
            match target.stage() {
                Stage::Restarting => info!(target: AUDIT, mount, from, version, by, "a device was given new firmware"),
                Stage::Updated => info!(target: AUDIT, mount, version, by, "a device's new firmware was confirmed"),
                _ => {}
            }
        }
        if rollout.phase() == Phase::Over && std::mem::take(&mut self.is_running) {
            info!(target: AUDIT, version, by = self.requester.name(), problem = rollout.verdict().err(), "an update has ended");
        }
        if let Some(request) = self.request.take_if(|_| rollout.phase() != Phase::Planning) {
            let outcome = rollout.problem().map_or(Ok(Value::Null.into()), |problem| Err(Failure::failed(problem)));
            self.rollout.take_if(|_| outcome.is_err());
            context.answer(request, outcome);
        }
    }

    /// The paths of the devices to which it has sent anything, or still may.
    fn held_devices(&self) -> impl Iterator<Item = &str> {
        let (targets, rights) = (self.rollout.iter().flat_map(Rollout::targets), self.requester.rights());
        let is_held =
            move |target: &&Target| is_affected(target) && (target.wave.is_some() || may_update(&rights, target));
        targets.filter(is_held).map(Target::path)
    }

    /// Its own user sees all of it, and others see it only if they could have begun it.
    fn is_open_to(&self, requester: &Requester) -> bool {
        let Some(rollout) = &self.rollout else { return false };
        let rights = requester.rights();
        let mut begun = rollout.targets().iter().filter(|target| target.wave.is_some());
        requester.owner() == self.requester.owner() || begun.all(|target| may_update(&rights, target))
    }

    fn describe(&self, requester: &Requester) -> Option<Value> {
        let rollout = self.rollout.as_ref()?;
        let phase = match rollout.phase() {
            Phase::Planning => return None,
            Phase::Planned => "planned",
            Phase::Running => "running",
            Phase::Over => "over",
        };
        let (is_own, rights) = (requester.owner() == self.requester.owner(), requester.rights());
        let is_visible = |target: &&Target| is_own || rights.may_reach(target.path());
        let devices =
            rollout.targets().iter().filter(is_visible).map(|target| target.describe(rollout.image().bytes().len()));
        // The verdict names a device.
        let is_whole = rollout.targets().iter().all(|target| is_visible(&target));
        let problem =
            rollout.verdict().err().map(|problem| if is_whole { problem } else { "the update has failed".into() });
        let problem = problem.or_else(|| self.stopped_by.as_ref().map(|user| format!("{user} has stopped the update")));
        Some(Value::map([
            ("version", rollout.image().version().into()),
            ("phase", phase.into()),
            ("by", self.requester.name().into()),
            ("problem", problem.into()),
            ("devices", devices.collect()),
        ]))
    }
}

impl Updates {
    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.by_user.values().filter_map(|workspace| workspace.plan.as_ref())
    }

    fn plan_numbered(&mut self, number: u64) -> Option<&mut Plan> {
        self.by_user.values_mut().filter_map(|workspace| workspace.plan.as_mut()).find(|plan| plan.number == number)
    }

    /// The plan that `status` shows: the user's own, or else the latest of another user that has begun.
    fn shown_plan(&self, requester: &Requester) -> Option<&Plan> {
        let rank = |plan: &&Plan| {
            let is_own = plan.requester.owner() == requester.owner();
            (is_own && plan.phase() != Phase::Over, plan.is_running, plan.number)
        };
        let is_shown = |plan: &&Plan| {
            let has_begun = matches!(plan.phase(), Phase::Running | Phase::Over);
            (has_begun || plan.requester.owner() == requester.owner()) && plan.is_open_to(requester)
        };
        self.plans().filter(is_shown).max_by_key(rank)
    }

    /// The user's workspace, unless their rollout is running. For a new one, the longest unused gives way.
    fn idle_workspace(&mut self, owner: &Arc<str>, context: &mut Context<Self>) -> Result<&mut Workspace, Failure> {
        let is_running = |workspace: &Workspace| workspace.plan.as_ref().is_some_and(|plan| plan.is_running);
        if !self.by_user.contains_key(owner) && self.by_user.len() >= MAX_USERS {
            let idle = self.by_user.iter().filter(|(_, workspace)| !is_running(workspace));
            let unused = idle.min_by_key(|(_, workspace)| workspace.used_at).map(|(user, _)| user.clone());
            let unused =
                unused.ok_or_else(|| Failure::later(format!("{MAX_USERS} updates are running; wait for one")))?;
            Self::discard(self.by_user.remove(&unused).and_then(|workspace| workspace.plan), context);
        }
        let now = context.now();
        let workspace =
            self.by_user.entry(owner.clone()).or_insert(Workspace { upload: Vec::new(), plan: None, used_at: now });
        if is_running(workspace) {
            return Err(Failure::failed("an update of yours is running; wait for it, or stop it"));
        }
        workspace.used_at = now;
        Ok(workspace)
    }

    fn discard(plan: Option<Plan>, context: &mut Context<Self>) {
        if let Some(request) = plan.and_then(|plan| plan.request) {
            context.answer(request, Err(Failure::failed("a later plan has taken the place of this one")));
        }
    }

    fn on_request(&mut self, request: Request, context: &mut Context<Self>) {
        let requester = &request.requester;
        let outcome = match request.method.as_str() {
            _ if !request.path.is_empty() || request.check(&METHODS).is_err() => Err(Failure::not_found()),
            "dir" => Ok(request.describe(&METHODS)),
            "ls" => Ok(request.list([])),
            "status" => Ok(Value::from(self.shown_plan(requester).and_then(|plan| plan.describe(requester))).into()),
            "upload" => self.upload(&request, context).map(|()| Value::Null.into()),
            "start" => self.start_rollout(requester, context).map(|()| Value::Null.into()),
            "stop" => self.stop_rollout(requester, context).map(|()| Value::Null.into()),
            _ => return self.plan(request, context),
        };
        context.answer(request, outcome);
    }

    fn upload(&mut self, request: &Request, context: &mut Context<Self>) -> Result<(), Failure> {
        let param = request.param().decode::<(u32, Raw<'_>)>().ok();
        let piece = param.and_then(|(offset, bytes)| Some((offset as usize, bytes.as_blob()?)));
        let (offset, bytes) =
            piece.ok_or_else(|| Failure::invalid("the parameter is a List of an offset and a Blob"))?;
        let upload = &mut self.idle_workspace(request.requester.owner(), context)?.upload;
        if offset > upload.len() || offset + bytes.len() > MAX_IMAGE {
            return Err(Failure::invalid("send the image in order from its start; it can have 16 MiB"));
        }
        upload.truncate(offset);
        upload.extend_from_slice(bytes);
        Ok(())
    }

    /// The request is answered when all devices have been looked at.
    fn plan(&mut self, request: Request, context: &mut Context<Self>) {
        let Some(pattern) = request.param().as_str().filter(|pattern| pattern.len() <= MAX_PATTERN).map(String::from)
        else {
            return context.answer(request, Err(Failure::invalid("the parameter is a pattern of paths")));
        };
        self.last_number += 1;
        let (number, key_files, requester) = (self.last_number, self.key_files.clone(), request.requester.clone());
        let workspace = match self.idle_workspace(requester.owner(), context) {
            Ok(workspace) => workspace,
            Err(refusal) => return context.answer(request, Err(refusal)),
        };
        let plan = Plan {
            number,
            pattern,
            requester,
            request: Some(request),
            rollout: None,
            is_running: false,
            stopped_by: None,
        };
        Self::discard(workspace.plan.replace(plan), context);
        context.submit(CheckImage { number, bytes: std::mem::take(&mut workspace.upload), key_files });
    }

    fn on_image_checked(&mut self, ImageChecked { number, image }: ImageChecked, context: &mut Context<Self>) {
        let Some(plan) = self.plan_numbered(number) else { return };
        match image {
            Ok(image) => {
                let rights = plan.requester.rights();
                plan.rollout = Some(Rollout::plan(image, &plan.pattern, OPTIONS, move |path| rights.may_reach(path)));
                plan.advance(context);
            }
            Err(problem) => {
                plan.request.take().into_iter().for_each(|it| context.answer(it, Err(Failure::failed(&problem))))
            }
        }
    }

    fn start_rollout(&mut self, requester: &Requester, context: &mut Context<Self>) -> Result<(), Failure> {
        let running = self.plans().filter(|plan| plan.is_running);
        let busy = BTreeSet::from_iter(running.flat_map(Plan::held_devices).map(String::from));

        let plan =
            self.idle_workspace(requester.owner(), context)?.plan.as_mut().filter(|it| it.phase() == Phase::Planned);
        if let Some(path) = plan.as_ref().and_then(|plan| plan.held_devices().find(|&path| busy.contains(path))) {
            return Err(Failure::failed(format!(
                "{path} is part of an update that is running; wait for that, or stop it"
            )));
        }
        let Some(Plan { rollout: Some(rollout), pattern, requester: planner, is_running, number, .. }) = plan else {
            return Err(Failure::failed("there is no plan; upload an image, and call `plan`"));
        };
        let rights = requester.rights();
        if let Some(target) =
            rollout.targets().iter().find(|target| target.wave.is_some() && !may_update(&rights, target))
        {
            return Err(Failure::failed(format!("it takes the level srv on {} to update that", target.path())));
        }

        let devices = rollout.targets().iter().filter(|target| target.wave.is_some()).count();
        info!(target: AUDIT, version = rollout.image().version(), pattern, devices, by = requester.name(), "an update has begun");
        (*planner, *is_running) = (requester.clone(), true);
        rollout.start(context.now());
        let number = *number;
        self.plan_numbered(number).into_iter().for_each(|plan| plan.advance(context));
        Ok(())
    }

    fn stop_rollout(&mut self, requester: &Requester, context: &mut Context<Self>) -> Result<(), Failure> {
        let own = self.by_user.get_mut(requester.owner()).map(|workspace| &mut workspace.plan);
        if let Some(request) = own.and_then(|own| own.take_if(|plan| plan.request.is_some())?.request) {
            context.answer(request, Err(Failure::failed("the planning was stopped")));
            return Ok(());
        }
        // The user's own goes first, and then the latest of another user.
        let running = self.plans().filter(|plan| plan.is_running && plan.is_open_to(requester));
        let chosen = running.max_by_key(|plan| (plan.requester.owner() == requester.owner(), plan.number));
        let number = chosen.map(|plan| plan.number);
        let is_any_running = self.plans().any(|plan| plan.is_running);
        match number.and_then(|number| self.plan_numbered(number)) {
            Some(Plan { rollout: Some(rollout), requester: planner, stopped_by, .. }) => {
                *stopped_by = (planner.owner() != requester.owner()).then(|| requester.name());
                rollout.stop(context.now());
                info!(target: AUDIT, version = rollout.image().version(), by = requester.name(), "an update was told to stop");
                Ok(())
            }
            _ if is_any_running => {
                Err(Failure::failed("the update that is running is another user's, on devices that you may not update"))
            }
            _ => Ok(()),
        }
    }

    fn plans_mut(&mut self) -> impl Iterator<Item = &mut Plan> {
        self.by_user.values_mut().filter_map(|workspace| workspace.plan.as_mut())
    }
}

impl Service for Updates {
    type Shared = Mirror;
    /// The files of the public keys.
    type Settings = Vec<PathBuf>;
    /// The number of the plan, with the rollout's ticket.
    type Purpose = (u64, Ticket);
    type Command = CheckImage;
    type Report = ImageChecked;

    /// Each user has at most one `plan` open, and every other request is answered at once.
    const REQUESTS_AT_ONCE: usize = MAX_USERS + 1;
    const REQUESTS_OF_ONE_USER: usize = 2;

    fn settings(config: &Config) -> Option<Vec<PathBuf>> {
        config.http.is_some().then(|| config.update_keys.clone())
    }

    fn start(key_files: Vec<PathBuf>, _: &mut Context<Self>, _: &mut Mirror) -> Self {
        Self { key_files, by_user: BTreeMap::new(), last_number: 0 }
    }

    fn reload(&mut self, key_files: Vec<PathBuf>, _: &mut Context<Self>, _: &mut Mirror) -> bool {
        self.key_files = key_files;
        true
    }

    fn session(&self, _: &Mirror) -> ServiceSession {
        ServiceSession { node: Some(".broker/update"), ..ServiceSession::new("update") }
    }

    fn on_event(&mut self, event: Event<'_, Self>, context: &mut Context<Self>, _: &mut Mirror) {
        match event {
            Event::Request(request) => self.on_request(request, context),
            Event::Report(checked) => self.on_image_checked(checked, context),
            Event::Answer((number, ticket), answer) => {
                let Some(plan) = self.plan_numbered(number) else { return };
                if let Some(rollout) = &mut plan.rollout {
                    rollout.on_answer(ticket, answer, context.now());
                }
                plan.advance(context);
            }
            Event::Deadline => self.plans_mut().for_each(|plan| plan.advance(context)),
            Event::Stop => {
                for plan in self.plans_mut().filter(|plan| plan.is_running) {
                    plan.rollout
                        .iter_mut()
                        .for_each(|rollout| rollout.abort("the broker has stopped, or has no console any more"));
                    plan.advance(context);
                }
            }
            _ => {}
        }
    }

    fn next_deadline(&self, _: &Mirror) -> Option<Instant> {
        self.plans().filter_map(|plan| plan.rollout.as_ref()?.next_deadline()).min()
    }

    fn status(&self, now: Instant, _: &Mirror) -> Vec<StatusRow> {
        let recent = self.by_user.values().filter(|workspace| now < workspace.used_at + FAILURE_SHOWN_FOR);
        let ended = recent.filter_map(|workspace| workspace.plan.as_ref()).filter(|plan| plan.phase() == Phase::Over);
        let failed = ended.filter_map(|plan| {
            Some(format!("that of {} has failed: {}", plan.requester.name(), plan.rollout.as_ref()?.verdict().err()?))
        });
        failed.map(|text| StatusRow::warning("update", text)).collect()
    }
}
