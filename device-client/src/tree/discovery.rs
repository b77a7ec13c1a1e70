//! `ls` and `dir`, derived from the tree.

use super::{Call, node, nodes};
use crate::chainpack::{Container, Raw, Reader};
use crate::{Application, Error, MethodInfo};

pub(super) fn answer<A: Application>(path: &[u8], is_ls: bool, call: &mut Call<'_>) -> Result<(), Error> {
    if !nodes::<A>().any(|node| below(node.path().as_bytes(), path).is_some()) {
        return Err(Error::NOT_FOUND);
    }
    let param: Raw<'_> = call.param()?;
    let asked = param.as_str_bytes();
    // SHV 2 asks for all with a List, such as `["",127]`.
    let is_for_all = param.is_null() || Reader::new(param.bytes()).enter(Container::List);
    if asked.is_none() && !is_for_all && (is_ls || param.as_bool().is_none()) {
        return Err(Error::WRONG_TYPE);
    }
    let mut found = false;
    let out = call.writer().list();
    if is_ls {
        for index in 0..=A::TREE.len() {
            let Some(name) = child::<A>(index, path) else { continue };
            found |= asked == Some(name);
            if !(0..index).any(|earlier| child::<A>(earlier, path) == Some(name)) {
                out.utf8(name);
            }
        }
    } else {
        let mut describe = |methods: &[MethodInfo]| {
            for method in methods {
                found |= asked == Some(method.name.as_bytes());
                out.value(method);
            }
        };
        describe(&[MethodInfo::DIR, MethodInfo::LS]);
        nodes::<A>().filter(|node| node.path().as_bytes() == path).for_each(|node| describe(node.methods()));
    }
    out.end();
    if asked.is_some() {
        call.writer().bool(found);
    }
    Ok(())
}

/// The child of `parent` on the way to the node with this number.
fn child<A: Application>(index: usize, parent: &[u8]) -> Option<&'static [u8]> {
    let rest = below(node::<A>(index)?.path().as_bytes(), parent)?;
    rest.split(|&byte| byte == b'/').next().filter(|name| !name.is_empty())
}

/// What is left of `path` after `ancestor`, which may be the path itself.
fn below<'p>(path: &'p [u8], ancestor: &[u8]) -> Option<&'p [u8]> {
    match path.strip_prefix(ancestor)? {
        rest if rest.is_empty() || ancestor.is_empty() => Some(rest),
        [b'/', rest @ ..] => Some(rest),
        _ => None,
    }
}
