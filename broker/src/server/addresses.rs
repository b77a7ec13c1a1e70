//! Connecting to a host that has several addresses, of which some may be silent (RFC 8305).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// How long an address has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

pub(super) async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let stream = first_to_answer(lookup_host((host, port)).await?.collect(), TcpStream::connect).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn first_to_answer<T: Send + 'static, F: Future<Output = io::Result<T>> + Send + 'static>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let (mut untried, mut attempts) = (addresses.into_iter(), JoinSet::new());
    let mut last_error = io::Error::other("the host has no address");
    loop {
        if let Some(address) = untried.next() {
            attempts.spawn(connect(address));
        }
        let patience = if untried.len() > 0 { HEAD_START } else { Duration::MAX };
        match timeout(patience, attempts.join_next()).await {
            Ok(None) => return Err(last_error),
            Ok(Some(outcome)) => match outcome? {
                Ok(stream) => return Ok(stream),
                Err(error) => last_error = error,
            },
            Err(_) => {}
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_address_that_is_silent_or_refuses_gives_way_to_the_next() {
    let connect = async |address: SocketAddr| match address.port() {
        1 => std::future::pending().await,
        2 => Err(io::ErrorKind::ConnectionRefused.into()),
        port => Ok(port),
    };
    let addresses = |ports: &[u16]| ports.iter().map(|&port| ([127, 0, 0, 1], port).into()).collect();
    let began = tokio::time::Instant::now();
    assert_eq!(first_to_answer(addresses(&[1, 2, 3, 4]), connect).await.unwrap(), 3);
    assert_eq!(began.elapsed(), HEAD_START);
    assert!(first_to_answer(addresses(&[2, 2]), connect).await.is_err());
}
