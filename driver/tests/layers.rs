//! Reads the sources of the driver and the client, and checks which modules depend on which.
//!
//! A module depends on another if it names anything in it, directly or through a re-export.
//! Comments and test code do not count.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A path from the root of a crate, such as `["protocol", "stream"]`.
type ModulePath = Vec<String>;

#[derive(Default)]
struct Crate {
    /// The paths that each module names.
    named: BTreeMap<ModulePath, Vec<ModulePath>>,
    folders: BTreeSet<ModulePath>,
    /// What each imported name stands for, by the importing module's path and the name.
    imports: BTreeMap<ModulePath, ModulePath>,
}

impl Crate {
    fn read(sources: &str) -> Self {
        let mut found = Self::default();
        found.read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join(sources), &[]);
        assert!(found.named.len() > 20, "the sources in {sources} were not found");
        found
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let module = [parent, &[name.into()]].concat();
            match name {
                "tests" | "main" => {}
                "mod" | "lib" => self.read_file(&path, parent),
                _ if path.is_dir() => {
                    self.read_folder(&path, &module);
                    self.folders.insert(module);
                }
                _ if path.extension() == Some("rs".as_ref()) => self.read_file(&path, &module),
                _ => {}
            }
        }
    }

    fn read_file(&mut self, file: &Path, module: &[String]) {
        let text = fs::read_to_string(file).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let tokens = tokens(product);
        let named = self.named.entry(module.into()).or_default();
        let mut rest = &tokens[..];
        while let [first, tail @ ..] = rest {
            let is_import = first == "use";
            if !is_import && !["crate", "super"].contains(&first.as_str()) {
                rest = tail;
                continue;
            }
            let mut paths = Vec::new();
            rest = parse_tree(if is_import { tail } else { rest }, module.into(), &mut paths);
            for path in paths {
                if is_import && let Some(name) = path.last() {
                    self.imports
                        .insert([module, std::slice::from_ref(name)].concat(), path.clone());
                }
                named.push(path);
            }
        }
    }

    /// Follows re-exports to the module that defines the item at `path`.
    fn resolve(&self, mut path: ModulePath) -> ModulePath {
        // The bound stops at an import such as `use name::name`.
        for _ in 0..8 {
            let mut prefixes = (1..=path.len()).filter(|&n| !self.named.contains_key(&path[..n]));
            let Some(length) = prefixes.next() else { break };
            let Some(target) = self.imports.get(&path[..length]) else { break };
            path = [target, &path[length..]].concat();
        }
        path
    }

    /// Each dependency between two top-level modules or two sibling folders, with an example.
    fn dependencies(&self) -> BTreeMap<(ModulePath, ModulePath), String> {
        let is_unit = |path: &[String]| {
            self.folders.contains(path) || (path.len() == 1 && self.named.contains_key(path))
        };
        let mut found = BTreeMap::new();
        for (module, paths) in &self.named {
            for target in paths.iter().map(|path| self.resolve(path.clone())) {
                let common = module.iter().zip(&target).take_while(|(a, b)| a == b).count();
                if let (Some(from), Some(to)) = (module.get(..=common), target.get(..=common))
                    && is_unit(from)
                    && is_unit(to)
                {
                    let example = format!("{} uses {}", module.join("::"), target.join("::"));
                    found.insert((from.into(), to.into()), example);
                }
            }
        }
        found
    }

    /// The dependencies that are part of a cycle.
    fn cycles(&self) -> Vec<String> {
        let dependencies = self.dependencies();
        let reaches = |start: &ModulePath, goal: &ModulePath| {
            let (mut seen, mut next) = (BTreeSet::new(), vec![start]);
            while let Some(module) = next.pop() {
                if seen.insert(module) {
                    let used = dependencies.keys().filter(|(from, _)| from == module);
                    next.extend(used.map(|(_, to)| to));
                }
            }
            seen.contains(goal)
        };
        let cyclic = dependencies.iter().filter(|((from, to), _)| reaches(to, from));
        cyclic.map(|(_, example)| example.clone()).collect()
    }
}

/// Splits code into words, `::` and single characters, and leaves out comments.
fn tokens(text: &str) -> Vec<String> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    for line in text.lines() {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next().filter(|_| !rest.starts_with("// ")) {
            let length = match first {
                '/' if rest.starts_with("///") || rest.starts_with("//!") => break,
                ':' if rest.starts_with("::") => 2,
                _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
                _ => first.len_utf8(),
            };
            tokens.push(rest[..length].into());
            rest = rest[length..].trim_start();
        }
    }
    tokens
}

/// Adds the paths of a tree such as `super::{a, b::C}` to `paths`, and returns the tokens after it.
fn parse_tree<'a>(
    mut tokens: &'a [String],
    mut path: ModulePath,
    paths: &mut Vec<ModulePath>,
) -> &'a [String] {
    while let [first, rest @ ..] = tokens {
        tokens = rest;
        match first.as_str() {
            "{" => {
                while tokens[0] != "}" {
                    tokens = parse_tree(tokens, path.clone(), paths);
                    tokens =
                        &tokens[tokens.iter().position(|it| it == "," || it == "}").unwrap()..];
                    tokens = &tokens[usize::from(tokens[0] == ",")..];
                }
                return &tokens[1..];
            }
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.into()),
        }
        match tokens {
            [separator, rest @ ..] if separator == "::" => tokens = rest,
            _ => break,
        }
    }
    paths.push(path);
    tokens
}

#[test]
fn the_drivers_modules_form_no_cycle() {
    let cycles = Crate::read("src").cycles();
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn the_clients_modules_form_no_cycle() {
    let mut client = Crate::read("../client-lib/src");
    // Every module returns the public `Error`, whose variants hold the errors of those modules.
    client.named.get_mut(["error".to_owned()].as_slice()).unwrap().clear();
    let cycles = client.cycles();
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn the_logs_folders_form_no_cycle() {
    let mut log = Crate::read("../log-buffers/src");
    // The files at the root are the parts of one data structure, which every folder builds on.
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../log-buffers/src");
    for (module, named) in &mut log.named {
        if module.first().is_none_or(|first| !root.join(first).is_dir()) {
            named.clear();
        }
    }
    let cycles = log.cycles();
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn the_stream_protocol_knows_nothing_of_the_mesh() {
    let dependencies = Crate::read("src").dependencies();
    let [stream, mesh] = ["stream", "mesh"].map(|name| vec!["protocol".to_owned(), name.into()]);
    assert!(dependencies.contains_key(&(mesh.clone(), stream.clone())), "no imports were read");
    assert_eq!(dependencies.get(&(stream, mesh)), None);
}
