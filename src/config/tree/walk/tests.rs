//! Holds the tree to what serde's YAML reader makes of the same text.

use serde_yaml::Value;

use super::*;

/// Text that is YAML in most cases. Each anchor has a name of its own.
fn random_value(random: &mut fastrand::Rng, anchors: &mut u32, depth: u32) -> String {
    const SCALARS: [&str; 9] =
        ["a", "é b", "~", "", "'null'", "\"x\\ty\"", "!!str ~", "'it''s'", "one\n two"];
    if *anchors > 0 && random.u8(..4) == 0 {
        return format!("*n{} ", random.u32(..*anchors));
    }
    let mut anchor = || {
        *anchors += 1;
        format!("&n{} ", *anchors - 1)
    };
    let mut text = if random.bool() { anchor() } else { String::new() };
    let shape = if depth == 0 { 0 } else { random.u8(..3) };
    if shape == 0 {
        return text + SCALARS[random.usize(..SCALARS.len())];
    }
    text += if shape == 1 { "[" } else { "{" };
    for index in 0..random.u8(..4) {
        if shape == 2 && random.bool() {
            text += &format!("&n{anchors} ");
            *anchors += 1;
        }
        if shape == 2 {
            text += &format!("k{index}: ");
        }
        text += &(random_value(random, anchors, depth - 1) + ",\n");
    }
    text + if shape == 1 { "]" } else { "}" }
}

fn as_value(node: &Node) -> Value {
    match &node.kind {
        Kind::Null => Value::Null,
        Kind::Scalar(text) => text.as_str().into(),
        Kind::List(items) => items.iter().map(as_value).collect(),
        Kind::Map(entries) => {
            Value::Mapping(entries.iter().map(|(k, v)| (as_value(k), as_value(v))).collect())
        }
    }
}

#[test]
fn anchors_and_aliases_mean_what_they_do_to_another_reader() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..3000 {
        let text = format!("root: {}", random_value(&mut random, &mut 0, 4));
        let theirs = serde_yaml::from_str::<Value>(&text).ok();
        assert_eq!(document(&text).ok().as_ref().map(as_value), theirs, "{text}");
        accepted += u32::from(theirs.is_some());
    }
    assert!(accepted > 1500, "{accepted}");
}

#[test]
fn a_text_that_is_cut_anywhere_is_read_or_refused_at_a_place_in_it() {
    let text =
        "%YAML 1.1\n---\na: &x !!binary |\n  AAEC\nb: [\"\\xe9é\", *x, !env '${A}', {? c}]\n";
    for (end, _) in text.char_indices() {
        let refused_at = document(&text[..end]).err().map_or(0, |problem| problem.span.start);
        assert!(refused_at <= end);
    }
    assert!(document(text).is_ok());
}

#[test]
fn binary_is_decoded_however_it_is_spelled() {
    let tags = ["!!binary", "!<tag:yaml.org,2002:binary>", "&a !!binary", "!!binary &a"];
    let gaps = [" ", "  ", "\t", "\n  ", " # bytes\n  "];
    let values = [
        "AAEC/w==",
        "'AAEC/w=='",
        "\"AAE\\x43/w==\"",
        "AAEC\n  /w==",
        "|\n  AAEC\n  /w==",
        ">-\n  AAEC\n  /w==",
    ];
    for tag in tags {
        for gap in gaps {
            for value in values {
                let text = format!("send: {tag}{gap}{value}");
                let root = document(&text).unwrap();
                let node = root.child("send").unwrap().value;
                assert_eq!(node.text(), "\0\x01\x02\u{ff}", "{text}");
                assert_eq!(&text[node.span.range()], value);
            }
        }
    }
}
