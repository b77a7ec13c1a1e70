//! The Map that says what to create.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use shvhub_chainpack::Value;

use crate::text::nearest;

/// Each field is taken once. One that nobody takes is an error, since it may have been a restriction.
pub(crate) struct Fields {
    fields: BTreeMap<String, Value>,
    known: Vec<&'static str>,
}

impl Fields {
    pub(crate) fn new(param: Value) -> Result<Self> {
        let Value::Map(mut fields) = param else { bail!("the parameter is a Map") };
        fields.retain(|_, value| !value.is_null());
        Ok(Self { fields, known: Vec::new() })
    }

    pub(crate) fn take<T>(
        &mut self,
        name: &'static str,
        expected: &str,
        read: impl FnOnce(&Value) -> Option<T>,
    ) -> Result<Option<T>> {
        self.known.push(name);
        self.fields
            .remove(name)
            .map(|value| read(&value).with_context(|| format!("`{name}` is {expected}")))
            .transpose()
    }

    pub(crate) fn text(&mut self, name: &'static str) -> Result<Option<String>> {
        self.take(name, "a String", |value| value.as_str().map(Into::into))
    }

    pub(crate) fn required(&mut self, name: &'static str) -> Result<String> {
        self.text(name)?.filter(|text| !text.is_empty()).with_context(|| format!("`{name}` is required"))
    }

    pub(crate) fn names(&mut self, name: &'static str) -> Result<Vec<String>> {
        let read = |value: &Value| {
            value
                .as_list()
                .unwrap_or(std::slice::from_ref(value))
                .iter()
                .map(|item| item.as_str().map(Into::into))
                .collect()
        };
        Ok(self.take(name, "a String or a List of them", read)?.unwrap_or_default())
    }

    pub(super) fn time_ms(&mut self, name: &'static str) -> Result<Option<i64>> {
        self.take(
            name,
            "a DateTime",
            |value| if let Value::DateTime(time) = value { Some(time.unix_millis()) } else { None },
        )
    }

    /// When a token ends that lasts `lifetime` seconds, or a day.
    #[cfg(any(feature = "jwt", feature = "sealed"))]
    pub(super) fn expiry_ms(&mut self, now_ms: i64) -> Result<i64> {
        let seconds =
            self.take("lifetime", "a number of seconds", |value| value.as_int().filter(|&seconds| seconds > 0))?;
        Ok(now_ms.saturating_add(seconds.unwrap_or(24 * 3600).saturating_mul(1000)))
    }

    pub(crate) fn finish(self) -> Result<()> {
        let Some(name) = self.fields.keys().next() else { return Ok(()) };
        bail!(
            "`{name}` has no meaning here; the nearest that has is `{}`",
            nearest(name, self.known).unwrap_or_default()
        )
    }
}
