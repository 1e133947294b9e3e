//! What the nodes read from their command line themselves, because rcl or r2r falls short.
//!
//! rcl refuses some parameter files that `replay` takes, such as one with the list `[0, 0, 1.5]`.
//! r2r passes over every section of a file but `/**` and those with the node's exact name, and lets
//! the section that it meets last win, whichever file came last.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use crate::io::log;
use crate::types::config::Value;
use crate::types::yaml;

const ROS_FILE: &str = "--params-file";
/// Stands for `ROS_FILE` where rcl must not see it.
const OWN_FILE: &str = "--own-params-file";

pub(super) fn values_of(flag: &str) -> Vec<String> {
    let arguments: Vec<String> = std::env::args().collect();
    arguments.windows(2).filter(|pair| pair[0] == flag).map(|pair| pair[1].clone()).collect()
}

/// The two sides of each `-r [node:]name:=other`.
fn remappings() -> Vec<(String, String)> {
    let sides = |rule: &String| {
        let (name, other) = rule.split_once(":=")?;
        Some((name.rsplit(':').next()?.to_owned(), other.to_owned()))
    };
    ["-r", "--remap"].map(values_of).concat().iter().filter_map(sides).collect()
}

/// What `-r topic:=other` makes of a topic. Launch files also map a topic onto itself.
pub(super) fn remapping(topic: &str, namespace: &str) -> Option<String> {
    let full = |name: &str| {
        if name.starts_with('/') { name.to_owned() } else { format!("{namespace}{name}") }
    };
    let mut rules = remappings().into_iter();
    let (_, other) = rules.find(|(name, _)| full(name) == full(topic))?;
    (full(&other) != full(topic)).then_some(other)
}

/// Starts this process again with its parameter files hidden from rcl. Returns if it cannot.
pub(super) fn restart_without_ros_files() {
    let files = values_of(ROS_FILE);
    let Some(program) = std::env::current_exe().ok().filter(|_| !files.is_empty()) else { return };
    tracing::info!("ROS refused the parameter files, so the node reads them itself");
    let mut command = std::process::Command::new(program);
    let mut rest = std::env::args().skip(1);
    while let Some(argument) = rest.next() {
        if argument == ROS_FILE {
            // It keeps its place among the others, outside ROS's part of the arguments.
            command.args(["--", OWN_FILE]).args(rest.next()).arg("--ros-args");
        } else {
            command.arg(argument);
        }
    }
    tracing::warn!("the node could not restart: {}", command.exec());
}

/// The parameters for the node of this full name whose last word r2r may not deliver.
pub(super) fn missed_parameters(node: &str) -> Result<BTreeMap<String, Value>> {
    let delivered = ["/**", "**", node, node.rsplit('/').next().unwrap_or(node)];
    let (mut missed, mut first_sections) = (BTreeMap::new(), BTreeMap::new());
    let arguments: Vec<String> = std::env::args().collect();
    for pair in arguments.windows(2) {
        let parameters = match pair[0].as_str() {
            OWN_FILE => read(&pair[1], node)?,
            // rcl has accepted these, so what only our reader refuses in them is no fault.
            ROS_FILE => read(&pair[1], node).unwrap_or_default(),
            "-p" | "--param" => read_rule(&pair[1], node).into_iter().collect(),
            _ => continue,
        };
        for (section, key, value) in parameters {
            // Within one section, rcl keeps the order itself.
            let is_delivered = pair[0] != OWN_FILE
                && delivered.contains(&section.as_str())
                && *first_sections.entry(key.clone()).or_insert_with(|| section.clone()) == section;
            if !is_delivered || missed.contains_key(&key) {
                missed.insert(key, value);
            }
        }
    }
    Ok(missed)
}

/// As `read`, for one `[node:]key:=value`.
fn read_rule(rule: &str, node: &str) -> Option<(String, String, Value)> {
    let (name, text) = rule.split_once(":=")?;
    let (section, key) = name.split_once(':').unwrap_or(("/**", name));
    let mut parsed = None;
    let outcome = yaml::walk(text, |_, value| {
        parsed = value;
        Ok(())
    });
    let value = outcome.ok().and(parsed)?;
    fits(section, node).then(|| (section.to_owned(), key.to_owned(), value))
}

/// The section, the key and the value of each parameter for this node.
fn read(file: &str, node: &str) -> Result<Vec<(String, String, Value)>> {
    let (mut parameters, mut other_section) = (Vec::new(), None);
    let outcome = yaml::walk(&log::read_text(Path::new(file))?, |keys, value| {
        let Some(split) = keys.iter().position(|key| key == "ros__parameters") else {
            return Err(format!(
                "`{}` must stand under `/**:` and `ros__parameters:`",
                keys.join(".")
            ));
        };
        let section = keys[..split].join("/");
        if !fits(&section, node) {
            other_section = Some(section);
        } else if let Some(value) = value {
            // A group has no value when all its keys are commented out.
            parameters.push((section, keys[split + 1..].join("."), value));
        }
        Ok(())
    });
    outcome.map_err(|cause| anyhow!(cause)).with_context(|| file.to_owned())?;
    if let Some(other) = other_section.filter(|_| parameters.is_empty()) {
        tracing::warn!("{file} has nothing for {node}, only for others such as `{other}`");
    }
    Ok(parameters)
}

/// `*` stands for one part of a name and `**` for any number. A bare name fits in any namespace.
fn fits(section: &str, node: &str) -> bool {
    fn parts_fit(pattern: &[&str], name: &[&str]) -> bool {
        match (pattern, name) {
            (["**", rest @ ..], _) => (0..=name.len()).any(|skip| parts_fit(rest, &name[skip..])),
            ([first, rest @ ..], [part, others @ ..]) => {
                (*first == "*" || first == part) && parts_fit(rest, others)
            }
            _ => pattern.is_empty() && name.is_empty(),
        }
    }
    fn parts(name: &str) -> Vec<&str> {
        name.split('/').filter(|part| !part.is_empty()).collect()
    }
    node.rsplit('/').next() == Some(section) || parts_fit(&parts(section), &parts(node))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sections_fit_by_name_and_by_wildcard() {
        for section in ["/**", "slam_node", "/uav/slam_node", "/**/slam_node", "/uav/*", "/*/*"] {
            assert!(fits(section, "/uav/slam_node"), "{section}");
        }
        for section in ["/*", "/slam_node", "/other/**", "ekf", "/**/ekf"] {
            assert!(!fits(section, "/uav/slam_node"), "{section}");
        }
    }
}
