//! The broker's imports point the way that docs/architecture.md says, and its services' logic does no I/O.

use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Each may use those after it.
const LAYERS: [&str; 8] = ["cli", "services", "client", "server", "router", "auth", "store", "config"];
const ROUTER_PARTS: [&str; 4] = ["session", "traffic", "chain", "nodes"];
const SERVICES: [&str; 6] = ["fleet", "history", "update", "mqtt", "nats", "http"];
/// The only files and folders of the services that may do I/O, read a clock or have a loop of their own.
const SERVICES_WITH_IO: [&str; 12] = [
    "supervisor",
    "dialing",
    "host::driver",
    "host::backends",
    "fleet::disk",
    "history::disk",
    "history::file",
    "mqtt::connection",
    "nats::connection",
    "nats::stream::jetstream",
    "update::keys",
    "http",
];
const SIGNS_OF_IO: [&str; 9] =
    ["tokio", "std::fs", "std::thread", "rusqlite", "rand", "Instant::now", "SystemTime", "crate::server", "std::cell"];

type Names = Vec<String>;

/// A path in the code, and the module that it is in.
struct Use {
    from: Names,
    to: Names,
}

fn is_separator(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [TokenTree::Punct(first), TokenTree::Punct(second), ..] if [first, second].map(|it| it.as_char()) == [':'; 2])
}

/// Finds the paths in the tokens. `prefix` is what stands before the braces of a `use`.
fn scan(stream: TokenStream, module: &Names, prefix: &Names, found: &mut Vec<Use>) {
    let tokens = Vec::from_iter(stream);
    let (mut rest, mut path) = (&tokens[..], prefix.clone());
    while let [token, after @ ..] = rest {
        rest = after;
        match (token, after) {
            // Tests may use whatever they need.
            (TokenTree::Punct(hash), [TokenTree::Group(attribute), item @ ..])
                if hash.as_char() == '#'
                    && ["[test]", "[cfg(test)]"].contains(&attribute.to_string().replace(' ', "").as_str()) =>
            {
                let is_end = |token: &TokenTree| match token {
                    TokenTree::Group(body) => body.delimiter() == Delimiter::Brace,
                    other => other.to_string() == ";",
                };
                rest = &item[item.iter().position(is_end).unwrap() + 1..];
            }
            // Visibility is no use of a module.
            (TokenTree::Ident(word), [TokenTree::Group(_), after @ ..]) if word == "pub" => rest = after,
            (TokenTree::Ident(name), _) if is_separator(after) => {
                path.push(name.to_string());
                rest = &after[2..];
                continue;
            }
            (TokenTree::Ident(name), _) if !path.is_empty() => {
                found
                    .push(Use { from: module.clone(), to: resolve(module, [&path[..], &[name.to_string()]].concat()) });
            }
            (TokenTree::Group(group), _) if path.len() > prefix.len() => scan(group.stream(), module, &path, found),
            (TokenTree::Group(group), _) => scan(group.stream(), module, &Names::new(), found),
            _ => {}
        }
        path.clone_from(prefix);
    }
}

/// Spells a path that begins with `super` or `self` from `crate`.
fn resolve(module: &Names, path: Names) -> Names {
    let up = path.iter().take_while(|name| *name == "super").count();
    match path[0].as_str() {
        "super" => [&["crate".into()], &module[..module.len() - up], &path[up..]].concat(),
        "self" => [&["crate".into()], &module[..], &path[1..]].concat(),
        _ => path,
    }
}

/// The rule that a use breaks, if any.
fn broken_rule(Use { from, to }: &Use) -> Option<&'static str> {
    let [from, to] = [from, to].map(|names| Vec::from_iter(names.iter().map(String::as_str)));
    let is_within = |names: &[&str], path: &str| names.starts_with(&Vec::from_iter(path.split("::")));
    if let ["services", service @ ..] = &from[..]
        && !service.is_empty()
        && !SERVICES_WITH_IO.iter().any(|path| is_within(service, path))
        && SIGNS_OF_IO.iter().any(|sign| is_within(&to, sign))
    {
        return Some("a service's logic does no I/O, reads no clock and shares no cell");
    }

    let layer = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    match (&from[..], &to[..]) {
        (["fuzzing"] | [.., "fuzz"], _) => None,
        ([own, ..], ["crate", other, ..])
            if layer(other).is_some_and(|other| layer(own).is_none_or(|own| other < own)) =>
        {
            Some("imports point one way, and the modules beside the layers use none of them")
        }
        (["router", "tables", ..], ["crate", "router", other, ..]) if ROUTER_PARTS.contains(other) => {
            Some("the router's tables use none of its parts")
        }
        (["router", own, ..], ["crate", "router", "wiring" | "Router", ..]) if *own != "wiring" => {
            Some("only the wiring knows the whole router")
        }
        (["router", own, ..], ["crate", "router", other, ..])
            if own != other && [own, other].iter().all(|it| ROUTER_PARTS.contains(it)) =>
        {
            Some("the router's parts never use one another")
        }
        (["services", "host", ..], ["crate", "services", other, ..]) if *other != "host" => {
            Some("the host knows no service, and not the mirror")
        }
        (["services", "mirror", ..], ["crate", "services", other, ..]) if !["host", "mirror"].contains(other) => {
            Some("the mirror knows only the host")
        }
        (["services", own, ..], ["crate", "services", other, ..])
            if own != other
                && *own != "supervisor"
                && (SERVICES.contains(other) || ["supervisor", "Services"].contains(other)) =>
        {
            Some("a service reaches another only by RPC, and never the supervisor")
        }
        _ => None,
    }
}

fn faults_in(module: &str, code: &str) -> Vec<String> {
    let mut found = Vec::new();
    let names = module.split("::").filter(|name| !name.is_empty()).map(String::from).collect();
    scan(code.parse().unwrap(), &names, &Names::new(), &mut found);
    found.iter().filter_map(|it| Some(format!("{module} uses {}: {}", it.to.join("::"), broken_rule(it)?))).collect()
}

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let not_tests = paths.filter(|path| path.file_stem().unwrap() != "tests");
    not_tests.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] }).collect()
}

#[test]
fn imports_point_the_way_of_the_design() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../broker/src");
    let (mut faults, mut count) = (Vec::new(), 0);
    for file in source_files(&root).iter().filter(|file| file.extension().unwrap() == "rs") {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let module = path.to_str().unwrap().trim_end_matches("/mod").replace('/', "::");
        faults.extend(faults_in(if module == "lib" { "" } else { &module }, &std::fs::read_to_string(file).unwrap()));
        count += 1;
    }
    assert!(count > 200 && faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn each_way_of_pointing_elsewhere_is_found() {
    for (module, code) in [
        ("router::origin", "use crate::{config::Config, server::{Gate, Stream as S}};"),
        ("pattern::glob", "fn f() { let _ = vec![crate::config::X]; }"),
        ("router::tables::calls", "use super::super::traffic::X;"),
        ("router::nodes::status", "use crate::router::session::login::X;"),
        ("router::traffic::signals", "fn f(router: &crate::router::Router) {}"),
        ("services::host::runner", "use crate::services::mirror::Mirror;"),
        ("services::mirror::pace", "use crate::services::fleet::Fleet;"),
        ("services::mqtt", "use super::fleet::Fleet;"),
        ("services::fleet", "#[cfg(test)] mod tests; use super::supervisor::Services;"),
        ("services::fleet::register", "fn f() { Instant::now(); }"),
        ("services::history", "use std::{cell::RefCell, ops::Range};"),
    ] {
        assert!(!faults_in(module, code).is_empty(), "{module}: {code}");
    }
    let allowed = "pub(in crate::services) use super::host::Event; #[test] fn t() { Instant::now(); }";
    assert_eq!(faults_in("services::fleet", allowed), Vec::<String>::new());
}
