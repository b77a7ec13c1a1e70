//! `init`.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;

use super::advice::{Program, quoted, random_password};
use super::output;

const CONSOLE: &str = r#"
# The web console. On loopback only this machine can reach it.
[http]
listen = "127.0.0.1:8080"
"#;

pub(super) const USUAL_FILE: &str = "shvhub.toml";

#[derive(Args)]
pub(super) struct Init {
    /// The file to make; `-` for standard output
    #[arg(default_value = USUAL_FILE)]
    file: PathBuf,
}

impl Init {
    pub(super) fn run(self, state_dir: Option<&Path>) -> Result<()> {
        let text = configuration();
        if self.file == Path::new("-") {
            return output::bytes(text.as_bytes());
        }

        let name = self.file.display();
        let mut file = match OpenOptions::new().write(true).create_new(true).mode(0o600).open(&self.file) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{name} exists already, and is left as it is; name another file")
            }
            other => other.with_context(|| format!("cannot make {name}"))?,
        };
        if let Err(error) = file.write_all(text.as_bytes()).and_then(|()| file.sync_all()) {
            std::fs::remove_file(&self.file).ok();
            return Err(error).with_context(|| format!("cannot write {name}"));
        }

        output::line(&format!("{name} now holds the users `admin` and `device`, each with a random password."))?;
        output::line("Add your serial ports to its `listen`, and start the broker with:")?;
        output::line("")?;
        output::line(&format!("  {} serve -c {}", Program::new(state_dir), quoted(&self.file.to_string_lossy())))
    }
}

fn configuration() -> String {
    let text = include_str!("init.toml").replace("ADMIN_PASSWORD", &random_password());
    let text = text.replace("DEVICE_PASSWORD", &random_password());
    if cfg!(feature = "console") { text + CONSOLE } else { text }
}
