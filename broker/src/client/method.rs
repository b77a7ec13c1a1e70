//! The result of `dir`, whichever version of SHV the device speaks.

use shvhub_chainpack::Raw;
use shvhub_protocol::{Access, MethodInfo};

use crate::types::Type;

/// A device can claim to have methods and signals without end.
const MAX_METHODS: usize = 1000;
const MAX_SIGNALS: usize = 64;
/// A longer name or type description counts as missing.
const MAX_TEXT: usize = 16 * 1024;

/// SHV 2 lists a signal as a method with this flag.
const NOT_CALLABLE: u8 = 1;
const NOT_IDEMPOTENT: u8 = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Method {
    pub(crate) name: String,
    flags: u8,
    /// The type descriptions, as the device has given them.
    pub(crate) param: Option<String>,
    pub(crate) result: Option<String>,
    /// The level that it takes to call it, if the device says.
    pub(crate) access: Option<Access>,
    pub(crate) signals: Vec<String>,
}

fn text(value: Raw<'_>) -> Option<String> {
    value.as_str().filter(|text| text.len() <= MAX_TEXT).map(String::from)
}

/// A number, or from SHV 2 a name such as `rd`.
fn level(access: Raw<'_>) -> Option<Access> {
    let Some(names) = access.as_str() else { return access.as_int().map(Access::from_level) };
    Access::named().rfind(|(_, name)| names.split(',').any(|given| given == *name)).map(|(level, _)| level)
}

impl Method {
    fn read(entry: Raw<'_>) -> Option<Self> {
        if let Some(name) = text(entry) {
            return Some(Self { name, ..Self::default() });
        }
        // The oldest devices give a List of the name, a signature and the flags.
        if let Some(mut items) = entry.items() {
            let name = text(items.next()?)?;
            let flags = items.nth(1).and_then(Raw::as_int).unwrap_or(0) as u8;
            return Some(Self { name, flags, ..Self::default() });
        }
        let field = |number, name| entry.int_field(number).or_else(|| entry.field(name));
        let signals = field(6, "signals").and_then(Raw::entries).into_iter().flatten();
        Some(Self {
            name: text(field(1, "name")?)?,
            flags: field(2, "flags").and_then(Raw::as_int).unwrap_or(0) as u8,
            param: field(3, "param").and_then(text),
            result: field(4, "result").and_then(text),
            access: entry.field("accessGrant").or_else(|| field(5, "access")).and_then(level),
            signals: signals.take(MAX_SIGNALS).filter_map(|(name, _)| text(name)).collect(),
        })
    }

    pub(crate) fn flags(&self) -> u8 {
        self.flags
    }

    /// Whether it may be called at will, without anybody having asked for that: it changes nothing, and is quick and short.
    pub(crate) fn is_safe_to_poll(&self) -> bool {
        let against = NOT_CALLABLE | NOT_IDEMPOTENT | MethodInfo::LARGE_RESULT | MethodInfo::LONG_EXECUTION;
        self.flags & MethodInfo::GETTER != 0 && self.flags & against == 0
    }

    pub(crate) fn has_large_result(&self) -> bool {
        self.flags & MethodInfo::LARGE_RESULT != 0
    }

    /// Whether it is a command that takes nothing and gives nothing.
    pub(crate) fn is_plain_command(&self) -> bool {
        let is_void = |description: &Option<String>| matches!(description.as_deref(), None | Some("" | "n"));
        let is_of_every_node = matches!(self.name.as_str(), "ls" | "dir" | "get" | "set");
        let is_command = self.flags & (MethodInfo::GETTER | NOT_CALLABLE) == 0;
        is_command && !is_of_every_node && is_void(&self.param) && is_void(&self.result)
    }

    /// Whether a caller with this level may call it.
    pub(crate) fn allows(&self, level: Option<Access>) -> bool {
        level >= Some(self.access.unwrap_or(Access::BROWSE))
    }

    pub(crate) fn param_type(&self) -> Type {
        self.param.as_deref().map(Type::of).unwrap_or_default()
    }

    pub(crate) fn result_type(&self) -> Type {
        self.result.as_deref().map(Type::of).unwrap_or_default()
    }

    /// About how much memory it takes.
    fn weight(&self) -> usize {
        let texts = [&self.name].into_iter().chain(&self.param).chain(&self.result).chain(&self.signals);
        size_of::<Self>() + texts.map(|text| text.len() + 40).sum::<usize>()
    }
}

/// The methods of one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Methods(Vec<Method>);

impl Methods {
    /// Passes over entries that make no sense.
    pub(crate) fn read(listing: Raw<'_>) -> Self {
        Self(listing.items().into_iter().flatten().take(MAX_METHODS).filter_map(Method::read).collect())
    }

    /// Without `ls` and `dir`, which every node has.
    pub(crate) fn only_own(mut self) -> Self {
        self.0.retain(|method| !matches!(method.name.as_str(), "ls" | "dir"));
        self.0.shrink_to_fit();
        self
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Method> {
        self.0.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Method> {
        self.0.iter().find(|method| method.name == name)
    }

    /// The method `get`, if it is [safe to poll](Method::is_safe_to_poll).
    pub(crate) fn safe_getter(&self) -> Option<&Method> {
        self.named("get").filter(|getter| getter.is_safe_to_poll())
    }

    /// The method `get`, unless its flags warn of an effect or of a large result. Older devices give no flags at all,
    /// so such a getter is good for a single read where a value is needed.
    pub(crate) fn harmless_getter(&self) -> Option<&Method> {
        self.named("get")
            .filter(|getter| getter.flags & (NOT_CALLABLE | NOT_IDEMPOTENT | MethodInfo::LARGE_RESULT) == 0)
    }

    /// Whether the node says that it signals the changes of its value.
    pub(crate) fn signals_changes(&self) -> bool {
        let of_getter = self.named("get").into_iter().flat_map(|getter| &getter.signals);
        let as_in_shv2 = self.0.iter().filter(|method| method.flags & NOT_CALLABLE != 0).map(|method| &method.name);
        of_getter.chain(as_in_shv2).any(|signal| signal.ends_with("chng"))
    }

    pub(crate) fn weight(&self) -> usize {
        self.0.iter().map(Method::weight).sum()
    }
}

#[cfg(test)]
mod tests {
    use shvhub_chainpack::Value;

    use super::*;

    fn methods(cpon: &str) -> Methods {
        Methods::read(Raw::new(&cpon.parse::<Value>().unwrap().to_chainpack()).unwrap())
    }

    #[test]
    fn only_a_quick_and_short_getter_is_safe_to_poll() {
        let is_safe = |flags: u8| methods(&format!(r#"[i{{1:"get",2:{flags}}}]"#)).safe_getter().is_some();
        assert_eq!([2, 2 + 32].map(is_safe), [true; 2]);
        assert_eq!([0, 2 + 1, 2 + 8, 2 + 16, 2 + 128].map(is_safe), [false; 5]);
        let is_harmless = |flags: u8| methods(&format!(r#"[i{{1:"get",2:{flags}}}]"#)).harmless_getter().is_some();
        assert_eq!([0, 2, 2 + 128, 1, 2 + 8, 2 + 16].map(is_harmless), [true, true, true, false, false, false]);
    }

    #[test]
    fn every_form_of_a_listing_is_read() {
        let current = methods(r#"[7,i{1:"get",2:2,4:"i",5:8,6:{"fchng":null}}]"#);
        let older = methods(r#"[{"name":"get","flags":2,"result":"i","accessGrant":"rd"},{"name":"chng","flags":1}]"#);
        for listing in [&current, &older] {
            let getter = listing.safe_getter().unwrap();
            assert_eq!((getter.result.as_deref(), getter.access), (Some("i"), Some(Access::READ)));
            assert!(listing.signals_changes() && !listing.iter().any(Method::is_plain_command));
        }
        let oldest = methods(r#"[["get",2,2],"reset"]"#);
        assert!(oldest.safe_getter().is_some() && !oldest.signals_changes());
        assert!(oldest.named("reset").unwrap().is_plain_command());
    }
}
