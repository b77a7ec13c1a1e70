//! A child process whose output can be waited on, and which does not outlive its owner.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};

use crate::wait_for;

/// A running program. Its standard output and error are collected as lines.
#[derive(Debug)]
pub struct Process {
    child: Child,
    lines: Arc<Mutex<Vec<String>>>,
    readers: Vec<JoinHandle<()>>,
}

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Self::spawn_with_input(command, Stdio::null())
    }

    /// Like [`spawn`](Self::spawn), with `input` as its descriptor 0.
    pub fn spawn_with_input(command: &mut Command, input: impl Into<Stdio>) -> Result<Self> {
        let spawned = command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let lines = Arc::<Mutex<Vec<String>>>::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().context("stdout")?), Box::new(child.stderr.take().context("stderr")?)];
        let collect = |pipe| {
            let lines = lines.clone();
            std::thread::spawn(move || {
                for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                    lines.lock().unwrap_or_else(PoisonError::into_inner).push(String::from_utf8_lossy(&line).into());
                }
            })
        };
        let readers = pipes.map(collect).into();
        Ok(Self { child, lines, readers })
    }

    /// The process ID.
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// The lines so far that contain `text`.
    pub fn lines_with(&self, text: &str) -> Vec<String> {
        self.lines
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .filter(|line| line.contains(text))
            .cloned()
            .collect()
    }

    /// Waits for a line that contains `text`, and returns what follows that.
    pub fn wait_for_line(&self, text: &str) -> Result<String> {
        let found = wait_for(&format!("a line with {text:?}"), || {
            Some(self.lines_with(text).first()?.split_once(text)?.1.to_owned())
        });
        found.with_context(|| format!("the output was:\n{}", self.lines_with("").join("\n")))
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(self.pid(), signal)?)
    }

    /// Sends a signal and waits for the end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        if self.child.try_wait()?.is_none() {
            self.signal(signal)?;
        }
        self.wait()
    }

    /// Waits for the end of the program and of its output.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        let status = wait_for("the program to end", || self.child.try_wait().ok()?)?;
        self.readers.drain(..).for_each(|reader| drop(reader.join()));
        Ok(status)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop(Signal::KILL).ok();
        if std::thread::panicking() {
            eprintln!("{}", self.lines_with("").join("\n"));
        }
    }
}
