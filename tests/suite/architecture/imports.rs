//! Which file of a crate uses which, and the circles in that.
//!
//! A file uses another if it names something that the other defines, by whatever re-exports.
//! Code under every `cfg` counts. Method calls do not, since only the compiler knows their types.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proc_macro2::{Punct, Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Item, UseTree, Visibility};

/// The segments of a path. A module's own path starts below `crate`.
type Path = Vec<String>;

/// Each file, and the others that it uses.
pub type Graph = BTreeMap<String, BTreeSet<String>>;

/// `files` gives each file's name below `src/`, and its text.
pub fn graph(files: impl IntoIterator<Item = (String, String)>) -> Graph {
    let mut modules = Modules::default();
    for (file, text) in files {
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        let mut at: Path = file.trim_end_matches(".rs").split('/').map(String::from).collect();
        if at == ["lib"] || at.last().is_some_and(|last| last == "mod") {
            at.pop();
        }
        modules.read(&file, at, &syntax.items);
    }
    let mut graph = Graph::new();
    for (at, module) in &modules.0 {
        let used = module.mentions.iter().filter_map(|path| modules.file(at, path, &mut vec![]));
        let others = used.filter(|file| *file != module.file).map(String::from);
        graph.entry(module.file.clone()).or_default().extend(others);
    }
    graph
}

/// The shortest circle through each import that is on one, as `a.rs -> b.rs -> a.rs`.
pub fn circles(graph: &Graph) -> Vec<String> {
    let mut circles = BTreeSet::new();
    for (file, used) in graph {
        for mut circle in used.iter().filter_map(|next| shortest_way(graph, next, file)) {
            let first = (0..circle.len()).min_by_key(|&at| circle[at]).unwrap();
            circle.rotate_left(first);
            circle.push(circle[0]);
            circles.insert(circle.join(" -> "));
        }
    }
    circles.into_iter().collect()
}

fn shortest_way<'a>(graph: &'a Graph, from: &'a str, to: &str) -> Option<Vec<&'a str>> {
    let (mut ways, mut seen) = (VecDeque::from([vec![from]]), BTreeSet::from([from]));
    while let Some(way) = ways.pop_front() {
        let last = way[way.len() - 1];
        if last == to {
            return Some(way);
        }
        let onward = graph[last].iter().filter(|next| seen.insert(next));
        ways.extend(onward.map(|next| [&way[..], &[next]].concat()));
    }
    None
}

#[derive(Default)]
struct Modules(BTreeMap<Path, Module>);

#[derive(Default)]
struct Module {
    file: String,
    defined: BTreeSet<String>,
    /// Each name that a `use` brings in, or `*`, and its path.
    imported: Vec<(String, Path)>,
    /// The paths in its code and in its private `use`s. One that ends in `self` is a module's.
    mentions: BTreeSet<Path>,
}

impl Modules {
    fn read(&mut self, file: &str, at: Path, items: &[Item]) {
        let mut module = Module { file: file.into(), ..Module::default() };
        for item in items {
            if let Item::Mod(inline) = item
                && let Some((_, items)) = &inline.content
            {
                self.read(file, [&at[..], &[inline.ident.to_string()]].concat(), items);
            } else {
                module.defined.extend(name_of(item).map(ToString::to_string));
                module.visit_item(item);
            }
        }
        self.0.insert(at, module);
    }

    /// The file that defines what `path` means in the module `at`, if it is of this crate.
    /// `tried` stops imports that lead back to themselves, as globs may.
    fn file(
        &self,
        at: &[String],
        path: &[String],
        tried: &mut Vec<(Path, String)>,
    ) -> Option<&str> {
        let module = self.0.get(at)?;
        let Some((name, rest)) = path.split_first() else { return Some(&module.file) };
        let child = [at, std::slice::from_ref(name)].concat();
        match name.as_str() {
            "crate" => return self.file(&[], rest, tried),
            "super" => return self.file(at.split_last()?.1, rest, tried),
            "self" => return self.file(at, rest, tried),
            // With nothing after it, the name may be that of a function or a variable.
            _ if !rest.is_empty() && self.0.contains_key(&child) => {
                return self.file(&child, rest, tried);
            }
            _ if module.defined.contains(name) => return Some(&module.file),
            _ if tried.contains(&(at.into(), name.clone())) => return None,
            _ => tried.push((at.into(), name.clone())),
        }
        let from = |wanted: &'_ str| -> Vec<&Path> {
            module.imported.iter().filter(|(name, _)| name == wanted).map(|it| &it.1).collect()
        };
        let ways: Vec<Path> = match &from(name)[..] {
            [] => from("*").iter().map(|glob| [glob, path].concat()).collect(),
            named => named.iter().map(|source| [source, rest].concat()).collect(),
        };
        let found = ways.iter().find_map(|way| self.file(at, way, tried));
        tried.pop();
        found
    }
}

fn name_of(item: &Item) -> Option<&syn::Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Macro(item) => item.ident.as_ref(),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        Item::Union(item) => Some(&item.ident),
        _ => None,
    }
}

impl Module {
    fn import(&mut self, mut path: Path, tree: &UseTree, is_private: bool) {
        let name = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_private);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.import(path.clone(), it, is_private));
            }
            UseTree::Glob(_) => "*".into(),
            UseTree::Name(leaf) => {
                path.extend((leaf.ident != "self").then(|| leaf.ident.to_string()));
                path[path.len() - 1].clone()
            }
            UseTree::Rename(leaf) => {
                path.push(leaf.ident.to_string());
                leaf.rename.to_string()
            }
        };
        // A re-export counts only where the file's code goes on to mention it.
        if is_private {
            self.mentions.insert(path.clone());
        }
        self.imported.push((name, path));
    }

    /// A macro's input has no syntax tree, so this takes every run of names and `::` in it.
    /// A macro that defines a type, as `pin_project!` does, is taken at its word too.
    fn scan(&mut self, tokens: TokenStream) {
        let (mut path, mut colons, mut dots, mut is_member) = (Path::new(), 0, 0, false);
        // The semicolon ends the last path.
        for token in tokens.into_iter().chain([Punct::new(';', Spacing::Alone).into()]) {
            match &token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                _ => {
                    let mut done = std::mem::take(&mut path);
                    if let TokenTree::Ident(name) = &token {
                        path.push(name.to_string());
                        if done == ["struct"] || done == ["enum"] || done == ["static"] {
                            self.defined.insert(name.to_string());
                        }
                    }
                    // Alone, these two are a visibility.
                    if !is_member && !done.is_empty() && done != ["super"] && done != ["crate"] {
                        done.extend((colons == 2).then(|| "self".into()));
                        self.mentions.insert(done);
                    }
                    is_member = dots == 1;
                }
            }
            colons = 0;
            dots = match &token {
                TokenTree::Punct(mark) if mark.as_char() == '.' => dots + 1,
                _ => 0,
            };
            if let TokenTree::Group(group) = token {
                self.scan(group.stream());
            }
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() {
            self.import(Path::new(), &item.tree, matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mentions.insert(path.segments.iter().map(|it| it.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }

    /// `pub(super)` names a module without using it.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_attribute(&mut self, _: &syn::Attribute) {}
}
