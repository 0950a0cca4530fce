//! The manual and the shipped configurations agree with the program.

use std::fs;
use std::path::{Path, PathBuf};

use rtud::config::{Config, Flags, SECTIONS};

use crate::load_with;

fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths =
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let below = |path: PathBuf| if path.is_dir() { files(path.to_str().unwrap(), extension) } else { vec![path] };
    paths.flat_map(below).filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

fn pages() -> Vec<(PathBuf, String)> {
    let readme = Path::new(env!("CARGO_MANIFEST_DIR")).join("README.md");
    files("docs", "md")
        .into_iter()
        .chain([readme])
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn every_example_in_the_manual_loads() {
    let mut examples = 0;
    for (path, page) in pages() {
        // An example's `map` is the page's table.
        let table = blocks(&page, "csv").next().unwrap_or_default();
        // The bridge's own tests load its examples.
        for example in blocks(&page, "toml").filter(|example| !example.contains("[[source]]")) {
            examples += 1;
            let loaded = load_with(example.replace("\"meter.csv\"", "\"map.csv\""), table, "");
            assert!(loaded.is_ok(), "{}: {}\n{example}", path.display(), loaded.unwrap_err());
        }
    }
    assert!(examples >= 5);
}

#[test]
fn every_shipped_configuration_loads() {
    for folder in ["etc", "examples", "dts-overlays"] {
        let paths = files(folder, "toml");
        assert!(!paths.is_empty(), "{folder}");
        let is_the_bridges =
            |path: &PathBuf| path.ends_with("bridge.toml") || path.parent().unwrap().ends_with("bridge");
        for path in paths.into_iter().filter(|path| !is_the_bridges(path)) {
            Config::load(&Flags { config: Some(path), ..Flags::default() }).unwrap();
        }
    }
}

#[test]
fn the_reference_has_every_key() {
    let reference = [
        include_str!("../../docs/configuration.md"),
        include_str!("../../docs/register-tables.md"),
        include_str!("../../docs/remotes.md"),
        include_str!("../../docs/tcp.md"),
    ]
    .concat();
    let keys = SECTIONS.iter().flat_map(|schema| schema.keys());
    let lacking: Vec<_> =
        keys.filter(|key| ![format!("`{key}`"), format!("{key}]")].iter().any(|it| reference.contains(it))).collect();
    assert!(lacking.is_empty(), "{lacking:?}");
}

/// As GitHub makes them.
fn anchors(page: &str) -> Vec<String> {
    let headings = page.lines().filter_map(|line| line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' '));
    let is_dropped = |char: char| !char.is_alphanumeric() && !" -_".contains(char);
    headings.map(|heading| heading.to_lowercase().replace(is_dropped, "").replace(' ', "-")).collect()
}

#[test]
fn every_link_between_pages_leads_somewhere() {
    for (path, page) in pages() {
        for link in page.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|it| !it.contains(':')) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_anchor = || anchors(&fs::read_to_string(&target).unwrap()).iter().any(|it| it == anchor);
            assert!(target.exists() && (anchor.is_empty() || has_anchor()), "{}: {link}", path.display());
        }
    }
}
