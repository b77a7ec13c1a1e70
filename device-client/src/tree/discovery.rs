//! Finding the method that a call is for, or gathering `ls` and `dir`, as nodes offer themselves.

use super::Call;
use crate::chainpack::{Container, Reader};
use crate::{Error, MethodInfo};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Wanted {
    #[default]
    Method,
    Children,
    Methods,
}

/// What the nodes have offered so far.
#[derive(Default)]
pub(super) struct Search {
    wanted: Wanted,
    path_exists: bool,
    /// The one name that `ls` or `dir` has asked about exists.
    has_found_name: bool,
}

impl Call<'_> {
    pub(super) fn begin_search(&mut self) {
        self.search.wanted = match self.header.method {
            Some(b"ls") => Wanted::Children,
            Some(b"dir") => Wanted::Methods,
            _ => return,
        };
        self.writer().list();
        self.offer(b"", b"", &[MethodInfo::DIR, MethodInfo::LS]);
        self.search.path_exists = false;
    }

    /// A node at `own` has these methods, and the call is for `path`. Returns the index of the
    /// method to run, if it is among them and the caller may call it.
    #[doc(hidden)]
    pub fn offer(&mut self, own: &[u8], path: &[u8], methods: &[MethodInfo]) -> Option<usize> {
        let rest = below(own, path)?;
        self.search.path_exists = true;
        if !rest.is_empty() {
            if self.search.wanted == Wanted::Children {
                self.list_child(rest.split(|&byte| byte == b'/').next()?);
            }
            return None;
        }
        for (index, method) in methods.iter().enumerate() {
            let name = method.name.as_bytes();
            if self.search.wanted == Wanted::Methods {
                self.note_name(name);
                self.out.value(method);
            } else if self.search.wanted == Wanted::Method
                && self.header.method == Some(name)
                && method.access <= self.access()
            {
                return Some(index);
            }
        }
        None
    }

    fn note_name(&mut self, name: &[u8]) {
        self.search.has_found_name |= self.param.as_str_bytes() == Some(name);
    }

    /// Several nodes can lie below one child, so the names that are written already are looked at.
    fn list_child(&mut self, name: &[u8]) {
        self.note_name(name);
        let (start, end) = (self.result_start + 1, self.out.sink().position());
        self.out.sink().rewind(start);
        let mut listed = Reader::new(self.out.sink().reserve(end - start).map_or(&[], |bytes| bytes));
        while let Ok(earlier) = listed.skip() {
            if earlier.as_str_bytes() == Some(name) {
                return;
            }
        }
        self.out.utf8(name);
    }

    /// No node has taken the call.
    pub(super) fn end_search(&mut self) -> Result<(), Error> {
        if self.search.wanted == Wanted::Method || !self.search.path_exists {
            return Err(Error::NOT_FOUND);
        }
        let param = self.param;
        if param.as_str_bytes().is_some() {
            let exists = self.search.has_found_name;
            self.writer().bool(exists);
            return Ok(());
        }
        // SHV 2 asks for all with a List, such as `["",127]`.
        let is_for_all = param.is_null() || Reader::new(param.bytes()).enter(Container::List);
        if !is_for_all && (self.search.wanted == Wanted::Children || param.as_bool().is_none()) {
            return Err(Error::WRONG_TYPE);
        }
        self.out.end();
        Ok(())
    }
}

/// What is left of `path` after `ancestor`, which may be the path itself.
pub fn below<'p>(path: &'p [u8], ancestor: &[u8]) -> Option<&'p [u8]> {
    match path.strip_prefix(ancestor)? {
        rest if rest.is_empty() || ancestor.is_empty() => Some(rest),
        [b'/', rest @ ..] => Some(rest),
        _ => None,
    }
}
