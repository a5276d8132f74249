//! Imports run one way, as `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex::Regex;

/// The modules within which no two siblings may need each other, at any depth.
const WITHOUT_CIRCLES: &[&str] = &["config", "placement", "pool", "proxy"];

/// A module or an item, from the crate's root.
type ItemPath = Vec<String>;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// Every module, with the paths that it names. Tests may use anything, and are left out.
fn imports() -> BTreeMap<ItemPath, Vec<ItemPath>> {
    let comment = Regex::new("//.*").unwrap();
    let path =
        Regex::new(r"(?m)^ *(?:pub\S* )?use ([^;]+);|\b((?:crate|super)(?:::\w+)+)").unwrap();
    let source = root().join("src");
    let mut modules = BTreeMap::new();
    for file in glob::glob(&format!("{}/**/*.rs", source.display())).unwrap().map(Result::unwrap) {
        let name = file.strip_prefix(&source).unwrap().with_extension("");
        let module: ItemPath = name.iter().map(|part| part.display().to_string()).collect();
        if module.iter().any(|part| ["lib", "main", "tests", "simulation"].contains(&&**part)) {
            continue;
        }
        let text = fs::read_to_string(&file).unwrap();
        let code = comment.replace_all(text.split("mod tests {").next().unwrap(), "");
        let trees = path.captures_iter(&code).map(|it| it.get(1).or(it.get(2)).unwrap().as_str());
        let paths = trees.flat_map(flatten).map(|path| absolute(&module, &path)).collect();
        modules.insert(module, paths);
    }
    modules
}

/// Turns `a::{b, c::{d, e}}` into `a::b`, `a::c::d` and `a::c::e`.
fn flatten(tree: &str) -> Vec<String> {
    let (mut prefixes, mut paths) = (vec![String::new()], Vec::new());
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let name = piece.trim_end_matches(['{', '}', ',']).split_whitespace().next();
        let path = name.map(|name| prefixes.last().unwrap().clone() + name);
        if piece.ends_with('{') {
            prefixes.extend(path);
            continue;
        }
        paths.extend(path);
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

fn absolute(module: &ItemPath, path: &str) -> ItemPath {
    let mut absolute = module.clone();
    for part in path.split("::") {
        match part {
            "crate" => absolute.clear(),
            "super" => drop(absolute.pop()),
            name => absolute.push(name.into()),
        }
    }
    absolute
}

/// For each child of `parent`, the siblings that it or its own children use.
fn uses_among_children(
    parent: &[String],
    imports: &BTreeMap<ItemPath, Vec<ItemPath>>,
) -> BTreeMap<String, BTreeSet<String>> {
    let child_in = |path: &ItemPath| {
        let child = path.get(..=parent.len()).filter(|it| it.starts_with(parent))?;
        imports.contains_key(child).then(|| child[parent.len()].clone())
    };
    // The parent may pass an item on from the child that defines it.
    let through_parent = |path: &ItemPath| {
        let item = path.strip_prefix(parent)?.first();
        imports.get(parent)?.iter().filter(|it| it.last() == item).find_map(child_in)
    };
    let mut uses = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, paths) in imports {
        let Some(child) = child_in(module) else { continue };
        let used = paths.iter().filter_map(|path| child_in(path).or_else(|| through_parent(path)));
        uses.entry(child.clone()).or_default().extend(used.filter(|it| *it != child));
    }
    uses
}

#[test]
fn each_top_level_module_uses_only_those_listed_before_it() {
    let manual = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let rows = manual.split("| In `src/` |").nth(1).unwrap().lines().skip(2);
    let cells = rows.map_while(|row| row.split('|').nth(1));
    let order: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();

    let uses = uses_among_children(&[], &imports());
    assert!(uses["cli"].contains("control"), "the imports were not understood");
    assert_eq!(BTreeSet::from_iter(order.clone()), uses.keys().map(String::as_str).collect());
    for (rank, module) in order.iter().enumerate() {
        for used in &uses[*module] {
            assert!(order[..rank].contains(&used.as_str()), "`{module}` uses `{used}`");
        }
    }
}

#[test]
fn sibling_modules_form_no_circle() {
    let imports = imports();
    for parent in imports.keys().filter(|module| WITHOUT_CIRCLES.contains(&&*module[0])) {
        // Take away those that use none of the rest. Whatever is left leads into a circle.
        let mut uses = uses_among_children(parent, &imports);
        while let Some(leaf) = uses.iter().find(|(_, used)| used.is_empty()).map(|it| it.0.clone())
        {
            uses.remove(&leaf);
            uses.values_mut().for_each(|used| _ = used.remove(&leaf));
        }
        assert!(uses.is_empty(), "a circle in `{}`: {uses:#?}", parent.join("::"));
    }
}
