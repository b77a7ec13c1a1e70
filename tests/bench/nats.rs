//! Enough of the NATS client protocol to publish and to subscribe.

use anyhow::{Context, Result, bail};

use crate::pool::Pool;

const CONNECT: &[u8] = b"CONNECT {\"verbose\":false,\"pedantic\":false,\"user\":\"bench\",\"pass\":\"bench\"}\r\n";

/// Returns the publisher and its subscribers.
pub(crate) fn audience(pool: &mut Pool<'_>, size: usize) -> Result<(usize, Vec<usize>)> {
    let peers = (0..=size).map(|_| pool.connect()).collect::<Result<Vec<_>>>()?;
    for (place, &peer) in peers.iter().enumerate() {
        let subscription: &[u8] = if place == 0 { b"" } else { b"SUB test.device.> 1\r\n" };
        pool.output.send_bytes(peer, &[CONNECT, subscription, b"PING\r\n"]);
    }
    let mut missing = peers.len();
    while missing > 0 {
        missing -= turn(pool, |_, _| bail!("a message that nobody has sent"))?;
    }
    Ok((peers[0], peers[1..].into()))
}

pub(crate) fn publish(pool: &mut Pool<'_>, from: usize, text: &str) {
    let head = format!("PUB test.device.node {}\r\n", text.len());
    pool.output.send_bytes(from, &[head.as_bytes(), text.as_bytes(), b"\r\n"]);
}

/// Hands over the messages that come next. Returns how many answers to `PING` came with them.
pub(crate) fn turn(pool: &mut Pool<'_>, mut hear: impl FnMut(usize, &[u8]) -> Result<()>) -> Result<usize> {
    let mut pongs = 0;
    pool.exchange(|from, input, output| {
        let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let (line, rest) = (str::from_utf8(&input[..end])?.trim_end(), &input[end + 1..]);
        match line.split(' ').next().unwrap_or_default() {
            "MSG" => {
                let length: usize = line.rsplit(' ').next().context("a length")?.parse()?;
                let Some(payload) = rest.get(..length + 2) else { return Ok(None) };
                hear(from, &payload[..length])?;
                return Ok(Some(end + 1 + payload.len()));
            }
            "PING" => output.send_bytes(from, &[b"PONG\r\n"]),
            "PONG" => pongs += 1,
            "INFO" => {}
            _ => bail!("NATS says {line}"),
        }
        Ok(Some(end + 1))
    })?;
    Ok(pongs)
}
