//! Keeps the paths and the functions that `CONTRIBUTING.md` names true to the code.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().into()
}

/// The page's inline code spans, in order, without its fenced blocks.
fn code_spans() -> Vec<String> {
    let page = fs::read_to_string(root().join("CONTRIBUTING.md")).unwrap();
    let prose = page.split("```").step_by(2);
    prose.flat_map(|text| text.split('`').skip(1).step_by(2)).map(String::from).collect()
}

/// Whether a span is a path from the repository's root, rather than a command or a channel.
fn is_path(span: &str) -> bool {
    span.contains('/') && !span.contains([' ', ':'])
}

#[test]
fn every_path_exists() {
    let mut paths = code_spans();
    paths.retain(|span| is_path(span));
    assert!(!paths.is_empty(), "the page names no path");
    paths.retain(|path| !root().join(path).exists());
    assert!(paths.is_empty(), "CONTRIBUTING.md names paths that do not exist: {paths:?}");
}

/// A function is written `name()` or `Type::name()`, after the path of its file.
#[test]
fn every_function_is_in_the_file_named_before_it() {
    let (mut path, mut checked, mut missing) = (String::new(), 0, Vec::new());
    for span in code_spans() {
        if is_path(&span) {
            path = span;
        } else if let Some(function) = span.strip_suffix("()") {
            let source = fs::read_to_string(root().join(&path))
                .unwrap_or_else(|error| panic!("{span} follows {path:?}: {error}"));
            if !defines(&source, function) {
                missing.push(format!("{function} in {path}"));
            }
            checked += 1;
        }
    }
    assert!(checked > 0, "the page names no function");
    assert!(missing.is_empty(), "CONTRIBUTING.md names functions that are gone: {missing:#?}");
}

/// Whether `source` has the function and, for `Type::name`, an `impl` block of that type.
fn defines(source: &str, function: &str) -> bool {
    let has = |keyword: &str, name: &str| {
        source.lines().any(|line| {
            let words = line.split(|c: char| !c.is_alphanumeric() && c != '_');
            let mut rest = words.skip_while(|&word| word != keyword).skip(1);
            if keyword == "fn" { rest.next() == Some(name) } else { rest.any(|word| word == name) }
        })
    };
    match function.split_once("::") {
        Some((owner, name)) => has("impl", owner) && has("fn", name),
        None => has("fn", function),
    }
}

#[test]
fn the_map_has_every_folder_of_the_product() {
    let (spans, root) = (code_spans(), root());
    let mut folders = vec!["log-buffers/src".into(), "client-lib/src".into(), "driver/src".into()];
    let mut missing: Vec<PathBuf> = Vec::new();
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(root.join(&folder)).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path.strip_prefix(&root).unwrap().to_path_buf());
            }
        }
        if !spans.iter().any(|span| Path::new(span) == folder) {
            missing.push(folder);
        }
    }
    assert!(missing.is_empty(), "the map in CONTRIBUTING.md lacks {missing:?}");
}
