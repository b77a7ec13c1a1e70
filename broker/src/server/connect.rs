//! Opening a stream to an address.

use anyhow::Result;
use tokio::net::UnixStream;

use super::layers::Layers;
use super::ports::PortStream;
use super::stream::{SocketPath, Stream};
use crate::url::Address;

pub(crate) async fn connect(address: &Address) -> Result<Box<dyn Stream>> {
    connect_with(address, &Layers::load_client(address)?).await
}

pub(super) async fn connect_with(address: &Address, layers: &Layers) -> Result<Box<dyn Stream>> {
    Ok(match address {
        Address::Net(net) => layers.connect(net).await?,
        Address::Unix(path, _) => Box::new(UnixStream::connect(&SocketPath::new(path)?.path).await?),
        Address::Serial(path, settings) | Address::Rs485(path, settings, _) => {
            Box::new(PortStream::open(path.clone(), *settings).await?)
        }
    })
}
