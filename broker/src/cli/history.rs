//! `history`.

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use shvhub_chainpack::{DateTime, Value};
use shvhub_protocol::ErrorCode;

use super::broker::{Broker, tolerating};
use super::output::{self, Output};
use crate::types::Type;
use crate::{config, pattern, text};

const COLUMNS: [&str; 5] = ["time", "path", "source", "signal", "value"];

#[derive(Args)]
pub(super) struct History {
    /// The root if left out
    #[arg(default_value = "", hide_default_value = true)]
    path: String,
    /// How long ago, such as 2h or 30d, or a time such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_moment)]
    since: Moment,
    /// The same for the end [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    until: Option<Moment>,
    /// Print CSV for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

/// In milliseconds.
#[derive(Clone, Copy)]
enum Moment {
    Ago(i64),
    At(i64),
}

/// A time without an offset is in UTC.
fn parse_moment(text: &str) -> Result<Moment> {
    let time = text.trim().replacen(' ', "T", 1);
    for rest in ["", ":00", "T00:00:00"] {
        if let Ok(Value::DateTime(time)) = format!("d\"{time}{rest}\"").parse() {
            return Ok(Moment::At(time.unix_millis()));
        }
    }
    let ago = config::parse_duration(text)
        .ok()
        .context("expected text such as 2h, or a time such as 2030-01-31T12:00:00Z")?;
    Ok(Moment::Ago(ago.as_millis() as i64))
}

/// A spreadsheet would take text that starts like a formula for one.
fn inert(text: &str) -> String {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let text = text::printable(text);
    // Where the semicolon separates cells, one within the text would start a new cell.
    let text = text.replace(";=", ";'=").replace(";+", ";'+").replace(";-", ";'-").replace(";@", ";'@");
    if is_formula { format!("'{text}") } else { text }
}

fn csv_line(cells: [String; 5]) -> Result<()> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(cells)?;
    output::bytes(&writer.into_inner()?)
}

impl History {
    /// A record of `getLog` with named fields. `earlier` are those before it in the same result.
    fn row(base: &str, record: &Value, earlier: &[Value]) -> Value {
        let referred =
            record.int_field(2).and_then(Value::as_int).and_then(|back| earlier.iter().nth_back(back as usize));
        let text = |key, default| record.int_field(key).and_then(Value::as_str).unwrap_or(default);
        let named = |name, own: String| (name, referred.and_then(|row| row.field(name)).cloned().unwrap_or(own.into()));
        Value::map([
            ("time", record.int_field(1).cloned().unwrap_or_default()),
            named("path", pattern::join(base, text(3, ""))),
            named("signal", text(4, "chng").into()),
            named("source", text(5, "get").into()),
            ("value", record.int_field(6).cloned().unwrap_or_default()),
        ])
    }

    async fn page(broker: &mut Broker, path: &str, since: i64, until: i64, ri: Option<&str>) -> Result<Vec<Value>> {
        let time = |millis| Value::from(DateTime::from_unix_millis(millis));
        let param = Value::IMap([(1, time(since)), (2, time(until)), (4, ri.into())].into());
        let records = match tolerating(broker.call(&pattern::join(".history", path), "getLog", param).await)? {
            Err(failed) if failed.code() == Some(ErrorCode::METHOD_NOT_FOUND) => {
                bail!("this broker keeps no history; add `[history]` to its configuration")
            }
            outcome => outcome?,
        };
        let mut rows = Vec::new();
        for record in records.as_list().unwrap_or_default() {
            rows.push(Self::row(path, record, &rows));
        }
        Ok(rows)
    }

    fn print(&self, row: &Value, is_first: bool, output: Output) -> Result<()> {
        let value = row.field("value").unwrap_or(&Value::Null);
        let [time, path, source, signal, _] = COLUMNS.map(|key| match row.field(key) {
            Some(Value::DateTime(time)) => time.to_string(),
            other => other.and_then(Value::as_str).unwrap_or_default().to_owned(),
        });
        if output.json {
            let json = text::printable(&serde_json::to_string(row)?).into_owned();
            return output::bytes(format!("{}{json}", if is_first { "" } else { "," }).as_bytes());
        }
        let shown = Type::Any.show(value);
        if !self.csv {
            return output::line(&format!("{time:24}  {path:32}  {:12}  {shown}", format!("{source}:{signal}")));
        }
        let is_number = matches!(value.plain(), Value::Int(_) | Value::UInt(_) | Value::Double(_) | Value::Decimal(_));
        let value = if is_number { shown } else { inert(value.as_str().unwrap_or(&shown)) };
        csv_line([time, inert(&path), inert(&source), inert(&signal), value])
    }

    pub(super) async fn run(self, broker: &mut Broker, output: Output) -> Result<()> {
        let Value::DateTime(now) = broker.call(".app", "date", Value::Null).await? else {
            bail!("the broker has no clock")
        };
        let millis = |moment| match moment {
            Moment::Ago(ago) => now.unix_millis() - ago,
            Moment::At(time) => time,
        };
        // A record's time can be up to a second ahead of the clock.
        let (start, until) = (millis(self.since), self.until.map_or(now.unix_millis() + 1000, millis));
        ensure!(start <= until, "--since has to lie before --until");
        let path = self.path.trim_matches('/');

        let (mut rows, mut is_first) = (Self::page(broker, path, start - 1, until, None).await?, true);
        match (output.json, self.csv) {
            (true, _) => output::bytes(b"[")?,
            (_, true) => csv_line(COLUMNS.map(Into::into))?,
            _ => output::line(&format!("{:24}  {:32}  {:12}  VALUE", "TIME", "PATH", "SIGNAL"))?,
        }
        while let Some(&Value::DateTime(last)) = rows.last().and_then(|row| row.field("time")) {
            rows.iter().try_for_each(|row| self.print(row, std::mem::take(&mut is_first), output))?;
            rows = Self::page(broker, path, last.unix_millis(), until, None).await?;
            rows.retain(
                |row| matches!(row.field("time"), Some(Value::DateTime(it)) if it.unix_millis() > last.unix_millis()),
            );
        }
        if output.json {
            output::bytes(b"]\n")?;
        }
        if is_first {
            output::note(
                "Nothing that you may read was recorded there in that time; `shvhub ls .history` shows what is.",
            );
        }

        let gaps = Self::page(broker, "", start, until, Some("**:getLog:gap")).await.unwrap_or_default();
        let is_here =
            |gap: &&Value| gap.field("path").and_then(Value::as_str).is_some_and(|at| pattern::are_related(at, path));
        if let count @ 1.. = gaps.iter().filter(is_here).count() {
            output::note(&format!(
                "warning: signals could not be recorded {count} times; see the records getLog:gap at the root"
            ));
        }
        Ok(())
    }
}

#[test]
fn formulas_stay_text_and_times_have_several_forms() {
    assert_eq!(["=1+1", " @x", "\t=1", "a;=1", "plain"].map(inert), ["'=1+1", "' @x", "'\\u0009=1", "a;'=1", "plain"]);
    for text in ["1970-01-02", "1970-01-02 00:00", "1970-01-02T01:00:00+01"] {
        assert!(matches!(parse_moment(text), Ok(Moment::At(86_400_000))), "{text}");
    }
    assert!(matches!(parse_moment("2h"), Ok(Moment::Ago(7_200_000))) && parse_moment("noon").is_err());
}
