//! Rewrites ROS 2's subset of IDL as `.msg` text. rosbag2 stores a type so if it has no `.msg`.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

const MAX_MODULES: usize = 8;
const MAX_WORD_BYTES: usize = 256;

/// Each struct's fields, by its full name.
pub(super) fn to_msg(idl: &str) -> Result<BTreeMap<String, String>> {
    let tokens = without_annotations(tokens(idl));
    ensure!(
        tokens.iter().all(|token| token.len() <= MAX_WORD_BYTES),
        "a name in the IDL is too long"
    );
    let (mut texts, mut aliases) = (BTreeMap::<String, String>::new(), BTreeMap::new());
    let mut scope: Vec<&str> = Vec::new();
    for statement in tokens.split_inclusive(|token| ["{", "}", ";"].contains(token)) {
        match statement {
            ["module", name, "{"] if scope.len() < MAX_MODULES => scope.push(name),
            ["struct", name, "{"] if scope.len() < MAX_MODULES => {
                scope.push(name);
                texts.insert(scope.join("/"), String::new());
            }
            ["}"] => drop(scope.pop()),
            [";"] | ["const", ..] => {}
            ["typedef", member @ .., ";"] => {
                let (type_name, name) = declaration(member, &aliases)?;
                aliases.insert(name, type_name);
            }
            [member @ .., ";"] => {
                let (type_name, name) = declaration(member, &aliases)?;
                *texts.entry(scope.join("/")).or_default() += &format!("{type_name} {name}\n");
            }
            _ => bail!("cannot read the IDL at `{}`", statement[0]),
        }
    }
    Ok(texts)
}

/// A member's `.msg` type and its name.
fn declaration<'a>(
    tokens: &[&'a str],
    aliases: &BTreeMap<&str, String>,
) -> Result<(String, &'a str)> {
    let (element, suffix, name) = match tokens {
        [element @ .., name, "[", length, "]"] => (element, format!("[{length}]"), name),
        ["sequence", "<", element @ .., ",", _, ">", name]
        | ["sequence", "<", element @ .., ">", name] => (element, "[]".to_owned(), name),
        [element @ .., name] => (element, String::new(), name),
        [] => bail!("the IDL has an empty declaration"),
    };
    let element = match element {
        ["boolean"] => "bool".to_owned(),
        ["octet"] => "uint8".to_owned(),
        ["short"] => "int16".to_owned(),
        ["long"] => "int32".to_owned(),
        ["long", "long"] => "int64".to_owned(),
        ["unsigned", "short"] => "uint16".to_owned(),
        ["unsigned", "long"] => "uint32".to_owned(),
        ["unsigned", "long", "long"] => "uint64".to_owned(),
        ["float"] => "float32".to_owned(),
        ["double"] => "float64".to_owned(),
        [word] | [word @ ("string" | "wstring"), "<", _, ">"] => {
            aliases.get(word).cloned().unwrap_or_else(|| word.replace("::", "/"))
        }
        _ => bail!("cannot read the IDL type of `{name}`"),
    };
    ensure!(suffix.is_empty() || !element.contains('['), "`{name}` is an array of arrays");
    Ok((element + &suffix, name))
}

/// Words and punctuation, without comments, strings and rosbag2's separators.
fn tokens(mut rest: &str) -> Vec<&str> {
    let is_word = |character: char| character.is_alphanumeric() || "_:@".contains(character);
    let mut tokens = Vec::new();
    while let Some(first) = rest.chars().next() {
        let until = |end: &str| rest[1..].find(end).map_or(rest.len(), |at| 1 + at + end.len());
        let length = if ["//", "#", "===", "IDL:"].iter().any(|start| rest.starts_with(start)) {
            until("\n")
        } else if rest.starts_with("/*") {
            until("*/")
        } else if first == '"' {
            string_length(rest)
        } else if first.is_whitespace() {
            first.len_utf8()
        } else {
            let word = rest.find(|character| !is_word(character)).unwrap_or(rest.len());
            let length = word.max(first.len_utf8());
            tokens.push(&rest[..length]);
            length
        };
        rest = &rest[length..];
    }
    tokens
}

fn string_length(text: &str) -> usize {
    let mut is_escaped = false;
    let end = text.bytes().skip(1).position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    });
    end.map_or(text.len(), |at| at + 2)
}

/// Drops `@name` and `@name(...)`. Nothing else in a message's IDL has parentheses.
fn without_annotations(mut tokens: Vec<&str>) -> Vec<&str> {
    let mut depth = 0usize;
    tokens.retain(|token| {
        depth += usize::from(*token == "(");
        let is_kept = depth == 0 && !token.starts_with('@');
        depth = depth.saturating_sub(usize::from(*token == ")"));
        is_kept
    });
    tokens
}
