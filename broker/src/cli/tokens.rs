//! `token`.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use shvhub_chainpack::Value;

use super::broker::Broker;
use super::output::{self, Output};
use crate::config::parse_duration;
use crate::text;

const NODE: &str = ".broker/tokens";

#[derive(Subcommand)]
pub(super) enum Token {
    /// Make a token and print it
    #[command(subcommand)]
    Create(Create),
    /// List the tokens that the broker has made or revoked
    List,
    /// Show what a token grants and until when, or why it fails
    Inspect(Named),
    /// Refuse a token from now on, and end its sessions
    Revoke(Named),
    /// Show the traffic of sealed tokens by owner and application
    Traffic,
}

#[derive(Args)]
pub(super) struct Named {
    /// The token, its ID, or `-` to read it from standard input
    #[arg(value_name = "TOKEN|ID")]
    token: String,
}

#[derive(Args)]
pub(super) struct Lifetime {
    /// How long it is valid, in seconds or as in 30d
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = parse_duration)]
    lifetime: Duration,
}

#[derive(Subcommand)]
pub(super) enum Create {
    /// For a fleet of devices to enrol with
    Enrol {
        /// The devices' role; can be repeated
        #[arg(long, required = true)]
        role: Vec<String>,
        /// How many devices may use it [default: any number]
        #[arg(long, value_name = "N")]
        count: Option<u32>,
        /// When it is valid, as in 2027-01-01/2027-01-31T12:00:00; in UTC, and either end may be empty
        #[arg(long, value_name = "FROM/TO")]
        valid: Option<String>,
        /// Disconnect and forget its devices when it expires or is revoked
        #[arg(long)]
        managed: bool,
    },
    /// A JSON Web Token, signed with the first of tokens.jwt.keys
    Jwt {
        /// The claim `sub`
        #[arg(long, alias = "sub")]
        user: String,
        /// Grants Write on paths where this regular expression is found
        #[arg(long, value_name = "REGEX")]
        wpat: Option<String>,
        /// Grants Read likewise
        #[arg(long, value_name = "REGEX")]
        rpat: Option<String>,
        /// One of tokens.jwt.roles; can be repeated
        #[arg(long)]
        role: Vec<String>,
        #[command(flatten)]
        lifetime: Lifetime,
    },
    /// A sealed read or write token, as Warp 10 has them
    Sealed {
        #[arg(value_parser = ["read", "write"])]
        access: String,
        /// The application's name
        #[arg(long)]
        application: String,
        /// Who owns the data
        #[arg(long, value_name = "UUID")]
        owner: String,
        /// Who makes it [default: the owner for a write token, anyone for a read token]
        #[arg(long, value_name = "UUID")]
        producer: Option<String>,
        /// Can be repeated
        #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
        label: Vec<(String, Value)>,
        /// Can be repeated
        #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
        attribute: Vec<(String, Value)>,
        #[command(flatten)]
        lifetime: Lifetime,
    },
    /// A short-lived sign-in for a user, as Opmantek has them
    SharedKey {
        /// One of the broker's users
        #[arg(long)]
        user: String,
    },
}

fn pair(text: &str) -> Result<(String, Value)> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).context("expected NAME=VALUE")
}

fn time(text: &str) -> Result<Value> {
    let cpon = if text.is_empty() { "null".into() } else { format!("d{text:?}") };
    cpon.parse().ok().with_context(|| format!("--valid: {text:?} is not a time like 2027-01-31T12:00:00"))
}

impl Create {
    fn order(self) -> Result<Value> {
        let seconds = |it: Lifetime| ("lifetime", Value::Int(it.lifetime.as_secs_f64().ceil() as i64));
        Ok(Value::map(match self {
            Self::Enrol { role, count, valid, managed } => {
                let (from, to) = valid.as_deref().unwrap_or("/").split_once('/').context("--valid is FROM/TO")?;
                vec![
                    ("kind", "enrol".into()),
                    ("role", role.into_iter().collect()),
                    ("count", count.map(i64::from).into()),
                    ("validFrom", time(from)?),
                    ("validTo", time(to)?),
                    ("managed", managed.into()),
                ]
            }
            Self::Jwt { user, wpat, rpat, role, lifetime } => vec![
                ("kind", "jwt".into()),
                ("user", user.into()),
                ("wpat", wpat.into()),
                ("rpat", rpat.into()),
                ("role", role.into_iter().collect()),
                seconds(lifetime),
            ],
            Self::Sealed { access, application, owner, producer, label, attribute, lifetime } => vec![
                ("kind", "sealed".into()),
                ("access", access.into()),
                ("application", application.into()),
                ("owner", owner.into()),
                ("producer", producer.into()),
                ("labels", Value::map(label)),
                ("attributes", Value::map(attribute)),
                seconds(lifetime),
            ],
            Self::SharedKey { user } => vec![("kind", "shared-key".into()), ("user", user.into())],
        }))
    }
}

impl Named {
    fn text(self) -> Result<String> {
        let mut bytes = self.token.into_bytes();
        if bytes == b"-" {
            bytes.clear();
            std::io::stdin().read_to_end(&mut bytes)?;
        }
        Ok(text::bare_token(&text::decode(&bytes)?).into())
    }
}

impl Token {
    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        match self {
            Self::Create(create) => match broker.call(NODE, "create", create.order()?).await? {
                Value::String(token) if !output.json => output::line(&token),
                other => output.value(&other),
            },
            Self::List => {
                let columns = [
                    ("ID", "id"),
                    ("KIND", "kind"),
                    ("USER", "user"),
                    ("ROLES", "roles"),
                    ("USES LEFT", "usesLeft"),
                    ("EXPIRES", "expires"),
                    ("PROBLEM", "problem"),
                ];
                output.list(&broker.call(NODE, "list", Value::Null).await?, &columns)
            }
            Self::Inspect(named) => match broker.call(NODE, "inspect", named.text()?).await? {
                Value::Map(facts) if !output.json => {
                    let mut known = facts.iter().filter(|(_, value)| !value.is_null());
                    known.try_for_each(|(name, value)| {
                        output::line(&format!("{name:<10}  {}", output::cell(Some(value))))
                    })
                }
                other => output.value(&other),
            },
            Self::Revoke(named) => {
                let is_news = broker.call(NODE, "revoke", named.text()?).await?.as_bool() == Some(true);
                output::note(if is_news { "Revoked." } else { "It had been revoked already." });
                Ok(())
            }
            Self::Traffic => {
                let columns = [
                    ("OWNER", "owner"),
                    ("APPLICATION", "application"),
                    ("BYTES IN", "bytesIn"),
                    ("BYTES OUT", "bytesOut"),
                    ("MESSAGES IN", "messagesIn"),
                    ("MESSAGES OUT", "messagesOut"),
                ];
                output.list(&broker.call(NODE, "traffic", Value::Null).await?, &columns)
            }
        }
    }
}
