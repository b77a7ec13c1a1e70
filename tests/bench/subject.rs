//! The process that is measured.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use shvhub_hil::{Process, wait_for};
use tempfile::TempDir;

pub(crate) enum Kind {
    Shvhub(PathBuf),
    Shvbroker(PathBuf),
    Nats(PathBuf),
    Running { port: u16, pid: u32 },
    Relay,
}

impl Kind {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Shvhub(_) => "shvhub",
            Self::Shvbroker(_) => "shvbroker",
            Self::Nats(_) => "NATS",
            Self::Running { .. } => "running",
            Self::Relay => "relay",
        }
    }
}

pub(crate) struct Subject {
    pub(crate) port: u16,
    /// Zero if it has none.
    pub(crate) http_port: u16,
    pub(crate) is_relay: bool,
    pub(crate) is_nats: bool,
    pid: u32,
    _started: Option<(Process, TempDir)>,
}

impl Subject {
    /// Of the user's access rules, only the last matches a device.
    pub(crate) fn start(kind: &Kind, rule_count: usize) -> Result<Self> {
        Self::launch(kind, rule_count, 0)
    }

    pub(crate) fn start_with_http(kind: &Kind) -> Result<Self> {
        Self::launch(kind, 2, free_port()?)
    }

    fn launch(kind: &Kind, rule_count: usize, http_port: u16) -> Result<Self> {
        let (folder, port) = (TempDir::new()?, free_port()?);
        let other_rules = (2..rule_count).map(|number| format!("test/other{number}/**:*"));
        let rules = [".broker/**:*".into()].into_iter().chain(other_rules).chain(["test/**:*".into()]);
        let (program, arguments, config) = match kind {
            &Kind::Running { port, pid } => {
                return Ok(Self { port, http_port, pid, is_relay: false, is_nats: false, _started: None });
            }
            Kind::Relay => (std::env::current_exe()?, format!("--relay-on {port}"), String::new()),
            Kind::Shvhub(program) => {
                let mut config = format!(
                    "listen = 'tcp://127.0.0.1:{port}'\nlogin.idleTimeout = 3600\nuser.bench = {{ password = 'bench', role = 'all' }}\n\
                     role.all = {{ mountPoints = 'test/*', access.su = {:?} }}",
                    Vec::from_iter(rules)
                );
                if http_port != 0 {
                    config += &format!("\nhttp.listen = '127.0.0.1:{http_port}'");
                }
                (program.clone(), "--state-dir state serve -c config".into(), config)
            }
            Kind::Nats(program) => {
                let user = "{user: bench, password: bench, permissions: {publish: 'test.>', subscribe: 'test.>'}}";
                let config = format!("listen: '127.0.0.1:{port}'\nauthorization: {{users: [{user}]}}\n");
                (program.clone(), "--config config".into(), config)
            }
            Kind::Shvbroker(program) => {
                let access = Vec::from_iter(rules.map(|rule| format!("{{shvRI: '{rule}', grant: su}}"))).join(", ");
                let config = format!(
                    "listen: [{{url: 'tcp://127.0.0.1:{port}'}}]\npolicies: {{all: {{allowed_mounts: [test]}}}}\naccess:\n  mounts: {{}}\n  \
                     users: {{bench: {{password: !Plain bench, roles: [all]}}}}\n  roles: {{all: {{access: [{access}]}}}}\n"
                );
                (program.clone(), "--config config".into(), config)
            }
        };
        std::fs::write(folder.path().join("config"), config)?;
        let mut command = Command::new(std::path::absolute(program)?);
        // NATS gets one thread, as shvhub's router has.
        command.args(arguments.split(' ')).current_dir(folder.path()).env("GOMAXPROCS", "1");
        let process = Process::spawn(&mut command)?;
        // Two, as the relay takes connections in pairs.
        for _ in 0..2 {
            wait_for("it to listen", || TcpStream::connect(("127.0.0.1", port)).ok())
                .with_context(|| process.lines_with("").join("\n"))?;
        }
        let pid = process.pid().as_raw_pid() as u32;
        let (is_relay, is_nats) = (matches!(kind, Kind::Relay), matches!(kind, Kind::Nats(_)));
        Ok(Self { port, http_port, pid, is_relay, is_nats, _started: Some((process, folder)) })
    }

    fn sum_over_threads(&self, file: &str, read: impl Fn(&str) -> Option<u64>) -> u64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.pid)).into_iter().flatten().flatten();
        threads.filter_map(|thread| read(&std::fs::read_to_string(thread.path().join(file)).ok()?)).sum()
    }

    /// In user and kernel mode together.
    pub(crate) fn processor_time(&self) -> Duration {
        Duration::from_nanos(self.sum_over_threads("schedstat", |text| text.split(' ').next()?.parse().ok()))
    }

    pub(crate) fn wake_ups(&self) -> u64 {
        self.sum_over_threads("status", |text| status_field(text, "voluntary_ctxt_switches:"))
    }

    pub(crate) fn resident_kib(&self) -> Result<f64> {
        self.memory_kib("VmRSS:")
    }

    pub(crate) fn memory_kib(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        Ok(status_field(&status, field).context("the process has ended")? as f64)
    }

    /// Microseconds of processor time for each of the things that `work` says that it did.
    pub(crate) fn cost_of(&self, work: impl FnOnce() -> Result<usize>) -> Result<f64> {
        let before = self.processor_time();
        let count = work()?;
        Ok(self.processor_time().saturating_sub(before).as_secs_f64() * 1e6 / count as f64)
    }
}

pub(crate) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

fn status_field(status: &str, name: &str) -> Option<u64> {
    status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}
