//! Signals through each bridge, beside a program that publishes the same messages with the same library.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use shvhub_hil::{Broker, PATIENCE, Peer, Process, wait_for, wait_until};
use tempfile::TempDir;

use crate::subject::free_port;

const SIGNALS: usize = 200_000;
/// So many are sent at once, and at most ten times as many are on their way.
const BURST: usize = 500;
const RECORDS: usize = 100_000;
const TOPIC: &str = "shvhub/gw0/plant/value";
const SUBJECT: &str = "shv.gw0.signal.plant.value";
const ON_NATS: &str = r#"{"result":21.5,"cpon":"21.5","path":"plant/value","signal":"chng","source":"get"}"#;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Mqtt,
    Nats,
}

/// A server with one subscriber, which counts.
struct Server {
    protocol: Protocol,
    port: u16,
    received: Arc<AtomicUsize>,
    process: Process,
    _folder: TempDir,
}

impl Server {
    fn start(protocol: Protocol, program: &Path) -> Result<Self> {
        let (folder, port) = (TempDir::new()?, free_port()?);
        let (config, greeting, size) = match protocol {
            Protocol::Mqtt => {
                let connect = b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01s";
                let subscribe =
                    [&[0x82, 5 + TOPIC.len() as u8, 0, 1, 0, TOPIC.len() as u8], TOPIC.as_bytes(), &[0]].concat();
                let config = format!("listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 100000\n");
                (config, [&connect[..], &subscribe].concat(), 4 + TOPIC.len() + "21.5".len())
            }
            Protocol::Nats => {
                let greeting = b"CONNECT {\"verbose\":false}\r\nSUB shv.*.signal.> 1\r\nPING\r\n".to_vec();
                let config = format!("listen: '127.0.0.1:{port}'\njetstream {{ store_dir: data }}");
                (config, greeting, format!("MSG {SUBJECT} 1 81\r\n{ON_NATS}\r\n").len())
            }
        };
        std::fs::write(folder.path().join("config"), config)?;
        let process = Process::spawn(Command::new(program).args(["-c", "config"]).current_dir(folder.path()))?;
        let mut subscriber = wait_for("the server", || TcpStream::connect(("127.0.0.1", port)).ok())?;
        subscriber.write_all(&greeting)?;
        // The last of the answers is SUBACK with its QoS, or PONG.
        let (mut answers, mut byte) = (Vec::new(), [0]);
        while !answers.ends_with(b"\x90\x03\0\x01\0") && !answers.ends_with(b"PONG\r\n") {
            subscriber.read_exact(&mut byte)?;
            answers.extend(byte);
        }

        let (received, mut buffer) = (Arc::new(AtomicUsize::new(0)), vec![0; 1 << 16]);
        let (counter, mut bytes) = (received.clone(), 0);
        std::thread::spawn(move || {
            while let Ok(count @ 1..) = subscriber.read(&mut buffer) {
                bytes += count;
                counter.store(bytes / size, Ordering::Relaxed);
            }
        });
        Ok(Self { protocol, port, received, process, _folder: folder })
    }

    /// Thousands of messages a second, with `send` sending a burst each time.
    async fn rate_of(&self, mut send: impl AsyncFnMut(usize) -> Result<()>) -> Result<f64> {
        let (before, began) = (self.received.load(Ordering::Relaxed), Instant::now());
        let arrival_of = async |count| {
            while self.received.load(Ordering::Relaxed) - before < count {
                anyhow::ensure!(began.elapsed() < PATIENCE, "messages were lost");
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            Ok(())
        };
        for burst in 0..SIGNALS / BURST {
            send(burst).await?;
            arrival_of(burst.saturating_sub(9) * BURST).await?;
        }
        arrival_of(SIGNALS).await.map(|()| SIGNALS as f64 / began.elapsed().as_secs_f64() / 1e3)
    }

    async fn plain_rate(&self) -> Result<f64> {
        if self.protocol == Protocol::Nats {
            let client = async_nats::connect(format!("127.0.0.1:{}", self.port)).await?;
            let send = async |_| {
                for _ in 0..BURST {
                    client.publish(SUBJECT, ON_NATS.into()).await?;
                }
                Ok(())
            };
            return self.rate_of(send).await;
        }
        let (client, mut events) =
            rumqttc::AsyncClient::new(rumqttc::MqttOptions::new("plain", "127.0.0.1", self.port), 256);
        tokio::spawn(async move { while events.poll().await.is_ok() {} });
        let send = async |_| {
            for _ in 0..BURST {
                client.publish(TOPIC, rumqttc::QoS::AtMostOnce, true, "21.5").await?;
            }
            Ok(())
        };
        self.rate_of(send).await
    }

    /// A gateway, with a device that is mounted in it.
    fn gateway(&self, shvhub: &Path, number: usize, more_config: &str) -> Result<(Peer, Broker)> {
        let table = if self.protocol == Protocol::Mqtt { "mqtt" } else { "nats" };
        let config = format!(
            "name = 'gw{}'\nlisten = 'unix:broker.sock'\nuser.bench = {{ password = 'bench', role = 'all' }}\n\
             role.all = {{ mountPoints = '*', access.su = '**:*' }}\n\
             {table} = {{ url = '{table}://127.0.0.1:{}', role = 'all', export = 'plant/*' }}\n{more_config}",
            number % 10,
            self.port
        );
        let broker =
            Broker::start(TempDir::new()?, &config, std::path::absolute(shvhub)?, &["--state-dir", "state", "serve"])?;
        broker.process.wait_for_line(" works")?;
        let mut device = broker.connect()?.logged_in("bench", "bench", r#""device":{"mountPoint":"plant"}"#)?;
        wait_until("the mount", || device.call(".broker:mounts", "null").is_ok_and(|mounts| mounts != "[]"))?;
        Ok((device, broker))
    }

    async fn bridged_rate(&self, shvhub: &Path, count: usize) -> Result<f64> {
        let mut gateways = (0..count).map(|number| self.gateway(shvhub, number, "")).collect::<Result<Vec<_>>>()?;
        let burst = gateways[0].0.frame(r#"<1:1,9:"value",10:"chng">i{1:21.5}"#)?.repeat(BURST);
        let rate = self.rate_of(async |number| Ok(gateways[number % count].0.endpoint.write_all(&burst)?)).await?;
        if count > 1 {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.pid().as_raw_pid()))?;
            let memory = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap_or_default().trim();
            println!("| NATS with {count} gateways; the server has {memory} | {rate:.0} | |");
        }
        Ok(rate)
    }

    /// Thousands of records a second, from when a tenth is in the stream until all are.
    async fn stream_rate(&self, shvhub: &Path) -> Result<f64> {
        let (mut device, _gateway) = self.gateway(shvhub, 0, "history.commitInterval = 1")?;
        let burst = device.frame(r#"<1:1,9:"value",10:"chng">i{1:21.5}"#)?.repeat(BURST);
        let client = async_nats::connect(format!("127.0.0.1:{}", self.port)).await?;
        for _ in 0..RECORDS / BURST {
            device.endpoint.write_all(&burst)?;
        }
        let (first_count, began) = stream_reaches(&client, RECORDS / 10).await?;
        let (last_count, ended) = stream_reaches(&client, RECORDS).await?;
        Ok((last_count - first_count) as f64 / (ended - began).as_secs_f64() / 1e3)
    }
}

/// Waits until the stream has at least so many messages. Returns how many it has, and when.
async fn stream_reaches(client: &async_nats::Client, count: usize) -> Result<(usize, Instant)> {
    let deadline = Instant::now() + 4 * PATIENCE;
    loop {
        let reply = client.request("$JS.API.STREAM.INFO.SHV", "".into()).await?;
        let info: serde_json::Value = serde_json::from_slice(&reply.payload)?;
        let stored = info["state"]["messages"].as_u64().unwrap_or(0) as usize;
        if stored >= count {
            return Ok((stored, Instant::now()));
        }
        anyhow::ensure!(Instant::now() < deadline, "the stream has only {stored} records");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(crate) fn run(shvhub: &Path, mosquitto: &Path, nats: &Path) -> Result<()> {
    println!("| Thousands of signals a second | Through the bridge | Plain publisher |\n|---|---|---|");
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        for (name, protocol, program) in [("MQTT", Protocol::Mqtt, mosquitto), ("NATS", Protocol::Nats, nats)] {
            let (server, mut rates) = (Server::start(protocol, program)?, [Vec::new(), Vec::new()]);
            for _ in 0..3 {
                rates[0].push(server.bridged_rate(shvhub, 1).await?);
                rates[1].push(server.plain_rate().await?);
            }
            rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
            println!("| {name} | {:.0} | {:.0} |", rates[0][1], rates[1][1]);
        }
        for count in [10, 100] {
            Server::start(Protocol::Nats, nats)?.bridged_rate(shvhub, count).await?;
        }
        let rate = Server::start(Protocol::Nats, nats)?.stream_rate(shvhub).await?;
        println!("| The history into a stream, in records | {rate:.0} | |");
        Ok(())
    })
}
