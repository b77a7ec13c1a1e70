//! `.broker/update`, through which the console uploads an image and follows its rollout.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use shvhub_chainpack::Value;
use shvhub_protocol::{Access, MethodInfo};
use tokio::sync::{Notify, mpsc, watch};
use tracing::info;

use super::{Image, Options, Rollout, read_key_files};
use crate::auth::AUDIT;
use crate::client::{Caller, Inbox};
use crate::config::Config;
use crate::router::Service;
use crate::services::link::Arrival;
use crate::services::request::{Outcome, Queue, Request, failed, invalid, not_found};
use crate::services::supervisor::Surroundings;

const LARGEST_IMAGE: usize = 16 << 20;
const OPTIONS: Options = Options { wave_size: 8, patience: Duration::from_mins(5) };
const METHODS: [MethodInfo; 5] = [
    MethodInfo::new("upload", "[i:offset,x:bytes]", "", Access::SUPER_SERVICE),
    MethodInfo::new("plan", "s", "", Access::SUPER_SERVICE),
    MethodInfo::new("start", "", "", Access::SUPER_SERVICE),
    MethodInfo::new("stop", "", "", Access::SUPER_SERVICE),
    MethodInfo::getter("status", "{?}|n", Access::SUPER_SERVICE),
];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Planned,
    Running,
    Over,
}

#[derive(Default)]
struct Node {
    upload: RefCell<Vec<u8>>,
    rollout: RefCell<Option<Rc<Rollout>>>,
    phase: Cell<Phase>,
    started: Notify,
}

pub(in crate::services) async fn run(mut surroundings: Surroundings) {
    loop {
        let service = Service { name: "update", node: Some(".broker/update"), ..Service::default() };
        let ((link, inbox), (queue, requests)) = (surroundings.open(service).await, Queue::new());
        let node = Node::default();
        tokio::select! {
            () = listen(&link, inbox, queue) => {}
            () = node.serve(&link, requests, &surroundings.config) => {}
            () = node.roll_out(&link) => {}
        }
        if !surroundings.pause().await {
            return;
        }
    }
}

async fn listen(link: &Caller, mut inbox: Inbox, queue: Queue) {
    while let Ok(payload) = inbox.next().await {
        if let Some(Arrival::Request(request)) = Arrival::read(&payload) {
            queue.push(link, request);
        }
    }
}

impl Node {
    async fn roll_out(&self, link: &Caller) {
        loop {
            self.started.notified().await;
            let Some(rollout) = self.rollout.borrow().clone() else { continue };
            let version = rollout.image().version();
            info!(target: AUDIT, version, "an update has begun");
            let problem = rollout.run(link, |_| {}).await.err().map(|error| format!("{error:#}"));
            info!(target: AUDIT, version, problem, "an update has ended");
            self.phase.set(Phase::Over);
        }
    }

    async fn serve(
        &self,
        link: &Caller,
        mut requests: mpsc::Receiver<Request>,
        config: &watch::Receiver<std::sync::Arc<Config>>,
    ) {
        while let Some(request) = requests.recv().await {
            let config = config.borrow().clone();
            request.answer_with(link, self.carry_out(link, &request, &config)).await;
        }
    }

    async fn carry_out(&self, link: &Caller, request: &Request, config: &Config) -> Outcome {
        request.check(&METHODS)?;
        let rollout = self.rollout.borrow().clone();
        match (request.method.as_str(), self.phase.get()) {
            _ if !request.path.is_empty() => return Err(not_found()),
            ("dir", _) => return request.describe(&METHODS),
            ("ls", _) => return request.list([]),
            ("status", _) => return Ok(rollout.map(|rollout| self.describe(&rollout)).into()),
            ("stop", _) => rollout.iter().for_each(|rollout| rollout.stop()),
            (_, Phase::Running) => return Err(failed("an update is running; wait for it, or stop it")),
            ("upload", _) => self.upload(request)?,
            ("plan", _) => {
                let pattern =
                    request.param()?.as_str().ok_or_else(|| invalid("the parameter is a pattern of paths"))?;
                self.plan(link, pattern, config).await.map_err(|error| failed(format!("{error:#}")))?;
            }
            (_, Phase::Planned) if rollout.is_some() => {
                self.phase.set(Phase::Running);
                self.started.notify_one();
            }
            _ => return Err(failed("there is no plan; upload an image, and call `plan`")),
        }
        Ok(Value::Null)
    }

    fn upload(&self, request: &Request) -> Result<(), crate::client::Failure> {
        let param = request.param()?.decode::<(u32, shvhub_chainpack::Raw<'_>)>().ok();
        let piece = param.and_then(|(offset, bytes)| Some((offset as usize, bytes.as_blob()?)));
        let (offset, bytes) = piece.ok_or_else(|| invalid("the parameter is a List of an offset and a Blob"))?;
        let mut upload = self.upload.borrow_mut();
        if offset > upload.len() || offset + bytes.len() > LARGEST_IMAGE {
            return Err(invalid("send the image in order from its start; it can have 16 MiB"));
        }
        upload.truncate(offset);
        upload.extend_from_slice(bytes);
        Ok(())
    }

    async fn plan(&self, link: &Caller, pattern: &str, config: &Config) -> anyhow::Result<()> {
        self.rollout.take();
        anyhow::ensure!(!config.update_keys.is_empty(), "the configuration has no public key in `update.keyFiles`");
        let keys = read_key_files(&config.update_keys)?;
        let image = Image::check(self.upload.take(), &keys)?;
        let rollout = Rollout::plan(link, image, pattern, OPTIONS).await?;
        self.rollout.replace(Some(Rc::new(rollout)));
        self.phase.set(Phase::Planned);
        Ok(())
    }

    fn describe(&self, rollout: &Rollout) -> Value {
        let phase = match self.phase.get() {
            Phase::Planned => "planned",
            Phase::Running => "running",
            Phase::Over => "over",
        };
        Value::map([
            ("version", rollout.image().version().into()),
            ("phase", phase.into()),
            ("problem", rollout.verdict().err().map(|error| format!("{error:#}")).into()),
            ("devices", Value::List(rollout.describe())),
        ])
    }
}
