//! Listening on TCP and Unix sockets.

use std::collections::HashSet;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket, UnixStream, lookup_host};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::edge;
use super::event::Event;
use super::greeter::{Greeter, Handshakes};
use super::stream::{SocketPath, Stream};
use crate::auth::Admission;
use crate::router::{Listener, Origin, PartKind};
use crate::url::Address;

/// A whole fleet connects at once when its gateway comes back.
const BACKLOG: u32 = 4096;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

pub(super) struct Socket {
    pub(super) address: Address,
    listener: Arc<Listener>,
    kind: Kind,
}

enum Kind {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

/// A host name gives a socket for each of its addresses.
pub(super) async fn bind(address: &Address, template: &Listener) -> io::Result<Vec<Socket>> {
    let socket = |address: Address, kind| {
        let listener = Listener { name: address.to_string(), framing: address.framing(), ..template.clone() };
        Socket { address, listener: Arc::new(listener), kind }
    };
    let net = match address {
        Address::Net(net) => net,
        Address::Unix(path, _) => {
            let listener = bind_unix(path, template).await?;
            return Ok(vec![socket(address.clone(), Kind::Unix(listener, path.clone()))]);
        }
        Address::Serial(..) | Address::Rs485(..) => return Ok(Vec::new()),
    };
    let (host, mut port) = (net.host.as_str(), net.port);
    let (mut sockets, mut unavailable) = (Vec::new(), io::Error::from(ErrorKind::AddrNotAvailable));
    let mut seen = HashSet::new();
    // A name may not resolve until the network is up.
    let found = lookup_host((host, port)).await.map_err(|error| io::Error::new(ErrorKind::AddrNotAvailable, error))?;
    for ip in found.map(|found| found.ip()).filter(|&ip| seen.insert(ip)) {
        let mut outcome = bind_tcp(SocketAddr::new(ip, port));
        if net.is_port_optional && outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
            outcome = bind_tcp(SocketAddr::new(ip, 0));
        }
        match outcome {
            Ok(listener) => {
                port = listener.local_addr()?.port();
                let mut bound = net.clone();
                (bound.host, bound.port) = (ip.to_string(), port);
                sockets.push(socket(Address::Net(bound), Kind::Tcp(listener)));
            }
            Err(error) if error.kind() == ErrorKind::AddrInUse => return Err(error),
            // `localhost` names an IPv6 address also where there is no IPv6.
            Err(error) => unavailable = error,
        }
    }
    if sockets.is_empty() { Err(unavailable) } else { Ok(sockets) }
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() {
        // So that `[::]` means the same on every system, and can stand beside `0.0.0.0`.
        rustix::net::sockopt::set_ipv6_v6only(&socket, true)?;
    }
    // Accepted sockets inherit it.
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// For an address that this machine does not have yet, as when its interface comes up late.
pub(super) async fn bind_when_there(
    address: Address,
    template: Listener,
    greeter: Greeter,
    events: mpsc::Sender<Event>,
) {
    let waiting = Arc::new(Listener { name: address.to_string(), ..template.clone() });
    let mut last_problem = String::new();
    let sockets = loop {
        let problem = match bind(&address, &template).await {
            Ok(sockets) => break sockets,
            Err(error) => format!("it cannot listen there yet: {error}"),
        };
        if problem != last_problem {
            warn!("{address}: {problem}; it is tried again every second");
            events.send(Event::Report(PartKind::Listener, waiting.clone(), Some(problem.clone()))).await.ok();
        }
        last_problem = problem;
        tokio::time::sleep(Duration::from_secs(1)).await;
    };

    events.send(Event::Report(PartKind::Listener, waiting, None)).await.ok();
    let mut accepting = JoinSet::new();
    for socket in sockets {
        info!("listening on {}", socket.address);
        accepting.spawn(socket.accept_forever(greeter.clone(), events.clone()));
    }
    accepting.join_all().await;
}

async fn bind_unix(path: &Path, template: &Listener) -> io::Result<UnixListener> {
    let reachable = SocketPath::new(path)?;
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && UnixStream::connect(&reachable.path).await.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        // Left by a broker that had no time to clean up.
        fs::remove_file(path)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(&reachable.path)?;
    // Before `listen`, so that nobody can connect in between.
    if template.admission == Admission::Administrator {
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
    } else if template.group.is_some() {
        std::os::unix::fs::chown(path, None, template.group).map_err(|error| {
            io::Error::new(error.kind(), "the broker's user is not in the group that the option `group` names")
        })?;
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
    }
    socket.listen(BACKLOG)
}

impl Socket {
    pub(super) async fn accept_forever(self, greeter: Greeter, events: mpsc::Sender<Event>) {
        let (mut failing, mut handshakes) = (false, Handshakes::default());
        let report =
            async |problem| events.send(Event::Report(PartKind::Listener, self.listener.clone(), problem)).await;
        if self.listener.admission != Admission::Administrator {
            report(None).await.ok();
        }
        loop {
            match self.accept().await {
                Ok((stream, peer)) => {
                    if std::mem::take(&mut failing) {
                        report(None).await.ok();
                    }
                    let origin = Origin::new(self.listener.clone(), peer);
                    if !greeter.is_needed() {
                        events.send(Event::Opened(origin, stream)).await.ok();
                        continue;
                    }
                    match edge::handle() {
                        Ok(edge) => handshakes
                            .add(edge.spawn(greeter.clone().greet(origin, stream, events.clone())).abort_handle()),
                        Err(error) => warn!("cannot start a handshake on {}: {error}", self.address),
                    }
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let out_of_descriptors = matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE));
                    if !std::mem::replace(&mut failing, true) {
                        let advice = if out_of_descriptors { "; raise the limit on open file descriptors" } else { "" };
                        warn!("cannot accept connections on {}: {error}{advice}", self.address);
                        report(Some(format!("it cannot accept connections: {error}{advice}"))).await.ok();
                    }
                    if out_of_descriptors {
                        handshakes.keep_newest(handshakes.len() / 2);
                        events.send(Event::OutOfDescriptors).await.ok();
                    }
                    // The connection stays in the queue, so trying again at once would spin.
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    async fn accept(&self) -> io::Result<(Box<dyn Stream>, Option<SocketAddr>)> {
        Ok(match &self.kind {
            Kind::Tcp(listener) => listener.accept().await.map(|(stream, peer)| (Box::new(stream) as _, Some(peer)))?,
            Kind::Unix(listener, _) => (Box::new(listener.accept().await?.0), None),
        })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Kind::Unix(_, path) = &self.kind {
            fs::remove_file(path).ok();
        }
    }
}

#[cfg(test)]
#[tokio::test]
async fn only_an_optional_port_is_exchanged_when_it_is_in_use() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    let mut address = Address::parse_http(&taken.to_string(), Path::new("")).unwrap();
    let template = Listener::new("test".into(), Admission::Credentials);
    assert_eq!(bind(&address, &template).await.err().map(|error| error.kind()), Some(ErrorKind::AddrInUse));

    address.make_port_optional();
    let sockets = bind(&address, &template).await.unwrap();
    let port = sockets[0].address.net().unwrap().port;
    assert!(port != taken.port() && port != 0);
}
