//! Imports point one way, and decisions are pure.

mod imports;

use std::path::{Path, PathBuf};

/// Each module, and the others above level 0 that it may use.
const MAY_USE: [(&str, &[&str]); 8] = [
    ("keyring", &[]),
    ("seal", &["keyring"]),
    ("storage", &[]),
    ("cookies", &["keyring", "seal", "storage", "http"]),
    ("backend", &["keyring", "seal", "storage", "cookies"]),
    ("state", &["keyring", "seal", "storage"]),
    ("cluster", &["keyring", "seal", "storage"]),
    ("session", &["keyring", "seal", "storage", "cookies", "backend", "state", "http"]),
];

/// The names by which code reaches each module, its re-exports at the root included.
const NAMES: [(&str, &[&str]); 10] = [
    ("keyring", &["keyring::"]),
    ("seal", &["seal::", "Sealer"]),
    ("storage", &["storage::", "StorageService", "StorageExt", "ServerStorage"]),
    ("cookies", &["cookies::"]),
    ("backend", &["backend::"]),
    ("state", &["state::"]),
    ("cluster", &["crate::cluster"]),
    ("session", &["crate::session"]),
    ("http", &["http::"]),
    ("web", &["web::", "axum::"]),
];

/// `decode`, `judge` and `plan`, and the files that they are made of.
const PURE: [&str; 25] = [
    "cookies/budget",
    "cookies/change",
    "cookies/chunks",
    "cookies/ledger",
    "cookies/pointer",
    "cookies/read",
    "cookies/spec",
    "session/data",
    "session/json",
    "session/judge",
    "session/model",
    "session/notes",
    "session/policy",
    "session/reason",
    "session/cookies/device",
    "session/cookies/format",
    "session/cookies/held",
    "session/cookies/inspect",
    "session/cookies/legacy",
    "session/cookies/names",
    "session/cookies/outcome",
    "session/cookies/plan",
    "session/cookies/revision",
    "session/cookies/survey",
    "session/cookies/tags",
];

/// How code waits, takes a lock, changes what others see, or reads a clock.
const IMPURE: [&str; 13] = [
    "async ",
    ".await",
    "Future<",
    "tokio",
    "Mutex",
    "RwLock",
    ".lock(",
    "Atomic",
    "Cell",
    "Clock",
    "clock()",
    "now()",
    "SystemTime",
];

fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn no_module_uses_one_above_or_beside_it() {
    for (module, permitted) in MAY_USE {
        for file in sources(&Path::new("src").join(module)) {
            let text = std::fs::read_to_string(&file).unwrap();
            let forbidden =
                NAMES.iter().filter(|(other, _)| *other != module && !permitted.contains(other));
            for name in forbidden.flat_map(|(_, names)| *names) {
                // `state` passes the public types of `session` on, under their released paths.
                let is_passed_on = |line: &&str| line.starts_with("pub use crate::session");
                let found = code_with(&text, name).find(|line| !is_passed_on(line));
                assert_eq!(found, None, "in {}", file.display());
            }
        }
    }
}

fn code_with<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines().filter(move |line| !line.trim_start().starts_with("//") && line.contains(name))
}

#[test]
fn the_pure_files_have_no_waiting_lock_or_clock() {
    for file in PURE {
        let text = std::fs::read_to_string(format!("src/{file}.rs")).unwrap();
        for name in IMPURE {
            assert_eq!(code_with(&text, name).next(), None, "in {file}");
        }
    }
    let shell = std::fs::read_to_string("src/session/turn.rs").unwrap();
    assert!(["async", ".lock(", "now()"].iter().all(|name| code_with(&shell, name).count() > 0));
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let files = sources(Path::new("src")).into_iter().filter_map(|file| {
        let name = file.strip_prefix("src").unwrap().to_str().unwrap().replace('\\', "/");
        name.ends_with(".rs").then(|| (name, std::fs::read_to_string(&file).unwrap()))
    });
    let graph = imports::graph(files);
    assert!(graph["background.rs"].contains("error.rs"), "the finder has lost its way in src/");
    let circles = imports::circles(&graph);
    assert!(circles.is_empty(), "these files import each other:\n{}", circles.join("\n"));
}

fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    imports::circles(&imports::graph(files.iter().map(|&(name, text)| (name.into(), text.into()))))
}

/// The circles when `a/two.rs` has this text. `a/one.rs` uses it, and `a/mod.rs` re-exports both.
fn circles_with(two: &str) -> Vec<String> {
    circles_in(&[
        ("lib.rs", "mod a; pub use a::One as Renamed;"),
        ("a/mod.rs", "mod one; mod two; pub use one::*; pub(crate) use two::Two; const N: u8 = 1;"),
        ("a/one.rs", "use super::Two; pub struct One; pub fn make() {} wrap! { pub struct Made; }"),
        ("a/two.rs", &format!("pub struct Two; {two}")),
    ])
}

#[test]
fn a_circle_is_found_however_the_import_is_spelled() {
    for two in [
        "use super::one::One;",
        "use crate::{a::{one::{One as Other}}};",
        "use crate::Renamed;",
        "use super::Made;",
        "use super::*; fn f() { make() }",
        "use super::one; fn f() { one::make() }",
        "use super::one::{self as first}; fn f() { first::make() }",
        "pub use super::One; fn f(_: Vec<One>) {}",
        "fn f() { use super::One; }",
        "fn f() { self::super::one::make() }",
        "fn f() -> Option<crate::a::One> { None }",
        "impl super::One {}",
        "fn f() { assert!(matches!(x, crate::Renamed)); }",
        "fn f() { list![0..super::one::make] }",
        "#[cfg(test)] mod tests { use super::super::One; }",
    ] {
        assert_eq!(circles_with(two), ["a/one.rs -> a/two.rs -> a/one.rs"], "{two}");
    }
}

#[test]
fn declaring_or_passing_on_is_not_importing() {
    for two in [
        "use super::N;",
        "pub use super::One;",
        "pub(crate) use super::one::make; fn f() { assert!(x.make()); }",
        "use other::one::One; fn f(_: One) {}",
        "use super::*; use other::make; fn f(one: u8) { make(one) }",
        "/// [`super::One`]\n pub(in crate::a) const S: &str = \"super::One\";",
        "mod tests { use super::*; }",
    ] {
        assert_eq!(circles_with(two), [""; 0], "{two}");
    }
}

#[test]
fn longer_circles_and_those_through_a_parent_are_found() {
    let circles = circles_in(&[
        ("lib.rs", "mod a; mod b; mod c; mod d; mod e;"),
        ("a.rs", "use crate::b::B; pub struct A;"),
        ("b.rs", "use crate::c::C; pub struct B;"),
        ("c.rs", "use crate::a::A; pub struct C;"),
        ("d/mod.rs", "mod x; mod y; struct D; fn f() { x::f(); all![y::{f}]; crate::a::A; }"),
        ("d/x.rs", "pub fn f(_: super::D) {}"),
        ("d/y.rs", "pub fn f(_: super::D) {}"),
        ("e/mod.rs", "mod x; struct E; fn f(x: u8) -> u8 { x }"),
        ("e/x.rs", "use super::E;"),
    ]);
    let expected = [
        "a.rs -> b.rs -> c.rs -> a.rs",
        "d/mod.rs -> d/x.rs -> d/mod.rs",
        "d/mod.rs -> d/y.rs -> d/mod.rs",
    ];
    assert_eq!(circles, expected);
}
