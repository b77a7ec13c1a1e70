//! Everything that brings links or news to the hub, kept in step with the configuration.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::event::Event;
use super::greeter::Greeter;
use super::layers::Layers;
use super::ports::{PortCommand, PortEntry};
use super::service::HttpService;
use super::sockets::{self, Socket};
use super::{dial, revocation_lists};
use crate::auth::Admission;
use crate::config::{Config, Connect, HttpSettings};
use crate::router::Listener;
use crate::url::{Address, ListenUrl, TlsFiles};

/// One entry of the configuration. It runs on undisturbed for as long as this stays the same.
#[derive(Clone, PartialEq)]
enum Spec {
    /// Without its TLS files, which can change in place.
    Listen(ListenUrl),
    Http(HttpSettings),
    Connect(Connect),
    RevocationLists(PathBuf, Duration),
}

/// An entry whose files have been read.
pub(super) struct Planned {
    spec: Spec,
    layers: Layers,
    template: Listener,
    sockets: Vec<Socket>,
}

/// Reads files, so it belongs off the router's thread.
pub(super) fn plan(config: &Config) -> Result<Vec<Planned>> {
    let planned = |spec, layers, template| Planned { spec, layers, template, sockets: Vec::new() };
    let mut plans = Vec::new();
    for mut url in config.listen.iter().flatten().cloned() {
        let layers = take_layers(&mut url.address)?;
        let template = Listener::new(
            url.label(),
            url.anonymous_roles.clone().map_or(Admission::Credentials, Admission::Anonymous),
        );
        let template = Listener { group: url.group, ..template };
        plans.push(planned(Spec::Listen(url), layers, template));
    }
    if let Some(mut http) = config.http.clone() {
        let layers = take_layers(&mut http.address)?;
        let template = Listener { is_http: true, ..Listener::new(HttpSettings::LABEL.into(), Admission::Credentials) };
        plans.push(planned(Spec::Http(http), layers, template));
    }
    for connect in &config.connect {
        let address = &connect.url.address;
        let layers = Layers::load_client(address).with_context(|| address.to_string())?;
        let template = Listener::new(address.to_string(), Admission::Credentials);
        let template = Listener { framing: address.framing(), connect: Some(connect.clone()), ..template };
        plans.push(planned(Spec::Connect(connect.clone()), layers, template));
    }
    if let Some(sealed) = &config.tokens.sealed
        && let Some(folder) = sealed.revocation_dir.clone()
    {
        let spec = Spec::RevocationLists(folder, sealed.revocation_period);
        plans.push(planned(spec, Layers::default(), Listener::new(String::new(), Admission::Credentials)));
    }
    let mut places = HashSet::new();
    for address in plans.iter().filter_map(|plan| plan.spec.listens_on()) {
        let place = match address {
            Address::Net(net) if net.port == 0 => continue,
            Address::Net(net) => net.authority().into(),
            Address::Unix(path, _) | Address::Serial(path, _) | Address::Rs485(path, ..) => path.clone(),
        };
        ensure!(places.insert(place), "two listeners want the place of {address}; remove one");
    }
    Ok(plans)
}

fn take_layers(address: &mut Address) -> Result<Layers> {
    let layers = address.net().map(Layers::load).transpose().with_context(|| address.to_string())?;
    if let Address::Net(net) = address {
        net.tls = net.tls.take().map(|_| TlsFiles::default());
    }
    Ok(layers.unwrap_or_default())
}

impl Spec {
    fn listens_on(&self) -> Option<&Address> {
        match self {
            Self::Listen(ListenUrl { address, .. }) | Self::Http(HttpSettings { address, .. }) => Some(address),
            _ => None,
        }
    }

    /// Where it listens or connects.
    fn address(&self) -> Option<&Address> {
        match self {
            Self::Connect(connect) => Some(&connect.url.address),
            _ => self.listens_on(),
        }
    }

    fn takes_socket_of(&self, other: &Self) -> bool {
        match self.listens_on().zip(other.listens_on()) {
            Some((Address::Net(own), Address::Net(other))) => own.port == other.port,
            Some((Address::Unix(own, _), Address::Unix(other, _))) => own == other,
            _ => false,
        }
    }
}

impl Planned {
    async fn bind(&mut self) -> std::io::Result<()> {
        if let Some(address) = self.spec.listens_on().filter(|_| self.sockets.is_empty()) {
            self.sockets = sockets::bind(address, &self.template).await?;
        }
        Ok(())
    }

    fn advice(&self) -> String {
        let address = self.spec.listens_on().map(Address::to_string).unwrap_or_default();
        format!("cannot listen on {address}; free it, or choose another in the configuration or with --listen")
    }
}

struct Running {
    spec: Spec,
    layers: Layers,
    template: Listener,
    /// With the ports that the system chose.
    addresses: Vec<Address>,
    tasks: JoinSet<()>,
}

pub(super) struct Sources {
    running: Vec<Running>,
    /// The entries in the order of the configuration.
    order: Vec<Spec>,
    events: mpsc::Sender<Event>,
    ports: mpsc::UnboundedSender<PortCommand>,
    http: Option<HttpService>,
}

impl Sources {
    pub(super) fn new(
        events: mpsc::Sender<Event>,
        ports: mpsc::UnboundedSender<PortCommand>,
        http: Option<HttpService>,
    ) -> Self {
        Self { running: Vec::new(), order: Vec::new(), events, ports, http }
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = &Address> {
        self.running.iter().flat_map(|running| &running.addresses)
    }

    /// Binds the new sockets, and only if that works stops what is no longer wanted. Returns what
    /// is left to [`start`](Self::start).
    pub(super) async fn make_way(&mut self, plans: Vec<Planned>) -> Result<Vec<Planned>> {
        let is_wanted = |running: &Running| plans.iter().any(|plan| plan.spec == running.spec);
        let leaving: Vec<_> =
            self.running.iter().filter(|running| !is_wanted(running)).map(|running| running.spec.clone()).collect();
        let order = plans.iter().map(|plan| plan.spec.clone()).collect();
        let (kept, mut new): (Vec<_>, Vec<_>) =
            plans.into_iter().partition(|plan| self.running.iter().any(|running| running.spec == plan.spec));
        for plan in &mut new {
            match plan.bind().await {
                Err(error)
                    if error.kind() == ErrorKind::AddrInUse
                        && leaving.iter().any(|old| plan.spec.takes_socket_of(old)) => {}
                Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {}
                other => other.with_context(|| plan.advice())?,
            }
        }
        for running in &self.running {
            kept.iter().filter(|plan| plan.spec == running.spec).for_each(|plan| running.layers.renew(&plan.layers));
        }
        for mut running in self.running.extract_if(.., |running| leaving.contains(&running.spec)) {
            running.template.retired.store(true, Ordering::Relaxed);
            running.tasks.shutdown().await;
        }
        self.order = order;
        Ok(new)
    }

    pub(super) async fn start(&mut self, plans: Vec<Planned>) {
        for mut plan in plans {
            let is_bound = plan.bind().await.is_ok();
            self.running.push(self.spawn(plan, is_bound));
        }
        let in_order = self.order.iter().filter_map(|spec| self.running.iter().find(|running| running.spec == *spec));
        let entries = in_order.filter_map(|running| PortEntry::new(running.spec.address()?, &running.template));
        self.ports.send(PortCommand::Configure(entries.collect())).ok();
    }

    fn spawn(&self, Planned { spec, layers, template, sockets }: Planned, is_bound: bool) -> Running {
        let (mut tasks, events) = (JoinSet::new(), self.events.clone());
        let mut addresses: Vec<_> = sockets.iter().map(|socket| socket.address.clone()).collect();
        let http = if let Spec::Http(settings) = &spec { self.http.zip(Some(settings.clone())) } else { None };
        let greeter = Greeter { layers: layers.clone(), http };
        for socket in sockets {
            tasks.spawn(socket.accept_forever(greeter.clone(), events.clone()));
        }
        if let Some(address) = spec.listens_on().filter(|_| !is_bound) {
            tasks.spawn(sockets::bind_when_there(address.clone(), template.clone(), greeter, events.clone()));
        }
        match spec.clone() {
            Spec::Http(_) => {}
            Spec::RevocationLists(folder, period) => {
                _ = tasks.spawn(revocation_lists::keep_reading(folder, period, events))
            }
            Spec::Listen(ListenUrl { address, .. })
            | Spec::Connect(Connect { url: crate::url::ConnectUrl { address, .. }, .. }) => {
                if matches!(address, Address::Serial(..) | Address::Rs485(..)) {
                    addresses.extend(spec.listens_on().cloned());
                } else if template.connect.is_some() {
                    tasks.spawn(dial::keep_connected(address, layers.clone(), Arc::new(template.clone()), events));
                }
            }
        }
        for address in &addresses {
            info!("listening on {address}");
            if address.is_exposed() && template.admission == Admission::Credentials {
                warn!("credentials travel unencrypted to {address}; use TLS beyond a trusted network");
            }
        }
        Running { spec, layers, template, addresses, tasks }
    }
}
