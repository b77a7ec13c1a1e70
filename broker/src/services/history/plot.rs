//! A number over time, thinned so that its peaks and its gaps stay.

use std::ops::ControlFlow;

use anyhow::Result;
use shvhub_chainpack::{DateTime, Raw, Value};

use super::query::{Reader, Selection};
use super::series::{Name, Topic};
use crate::types::to_double;

/// A time, and the value from then on. `None` begins a gap.
type Point = (i64, Option<f64>);

#[derive(Clone, Copy, Default)]
struct Column {
    least: Option<Point>,
    most: Option<Point>,
    gap: Option<Point>,
    last: Option<Point>,
}

struct Plot {
    since: i64,
    width: i64,
    columns: Vec<Column>,
}

fn number(value: Raw<'_>) -> Option<f64> {
    let whole = || value.as_int().map(|it| it as f64).or(value.as_uint().map(|it| it as f64));
    let number = whole().or(value.as_double()).or(value.as_decimal().map(to_double)).or(value.as_bool().map(f64::from));
    number.filter(|number| number.is_finite())
}

impl Plot {
    fn add(&mut self, time: i64, name: &Name, value: &[u8]) {
        let value = Raw::new(value).unwrap_or_default();
        // A gap is recorded at its end.
        let length = value.field("millis").and_then(Raw::as_int).filter(|_| name.topic() == Topic::GAP);
        let time = time.saturating_sub(length.unwrap_or(0).max(0)).max(self.since);
        let point = (time, number(value).filter(|_| name.source == "get"));
        let Some(column) = self.columns.get_mut(((time - self.since) / self.width) as usize) else { return };

        let replace_if = |kept: &mut Option<Point>, is_better: fn(Point, Point) -> bool| {
            *kept = Some(kept.filter(|&kept| !is_better(point, kept)).unwrap_or(point));
        };
        replace_if(&mut column.last, |new, kept| new.0 >= kept.0);
        if point.1.is_none() {
            return replace_if(&mut column.gap, |new, kept| new.0 < kept.0);
        }
        replace_if(&mut column.least, |new, kept| new.1 < kept.1);
        replace_if(&mut column.most, |new, kept| new.1 > kept.1);
    }

    fn into_points(self) -> Vec<Point> {
        let mut points = Vec::new();
        for Column { least, most, gap, last } in self.columns {
            let mut own: Vec<_> = [gap, least, most, last].into_iter().flatten().collect();
            own.sort_by_key(|point| point.0);
            points.extend(own);
        }
        points.dedup_by(|next, kept| next == kept || (next.1.is_none() && kept.1.is_none()));
        points
    }
}

/// The selections have the number's series, and those that say when its device was away. Each of the
/// `columns` gives up to four points.
pub(super) fn draw(
    reader: &Reader<'_>,
    selections: &[Selection],
    since: i64,
    until: i64,
    columns: i64,
) -> Result<Value> {
    let mut plot =
        Plot { since, width: (until - since) / columns + 1, columns: vec![Column::default(); columns as usize] };
    if let Some(last) = reader.snapshot(selections, since)?.unwrap_or_default().pop()
        && let Some(series) = &last.series
    {
        plot.add(since, &series.name, &last.value);
    }
    for selection in selections {
        reader.forwards(&selection.log, since, |record| {
            if record.time > until {
                return ControlFlow::Break(());
            }
            selection.of(record).into_iter().for_each(|wanted| plot.add(record.time, &wanted.name, record.value));
            ControlFlow::Continue(())
        })?;
    }
    let describe = |(time, value): Point| Value::List(vec![DateTime::from_unix_millis(time).into(), value.into()]);
    Ok(plot.into_points().into_iter().map(describe).collect())
}

#[test]
fn a_peak_and_a_gap_outlast_the_thinning() {
    let name = |source: &str| Name {
        path: "a".into(),
        source: source.into(),
        signal: "chng".into(),
        access: Topic::GAP.access,
        first_id: 0,
    };
    let mut plot = Plot { since: 0, width: 1000, columns: vec![Column::default(); 2] };
    for time in 0..2000 {
        let value = Value::Int(if time == 333 { 99 } else { 1 }).to_chainpack();
        plot.add(time, &name(if (1200..1900).contains(&time) { "ls" } else { "get" }), &value);
    }
    let one = Some(1.0);
    assert_eq!(plot.into_points(), [(0, one), (333, Some(99.0)), (999, one), (1000, one), (1200, None), (1999, one)]);
}
