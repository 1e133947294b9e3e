//! What the nodes read from their command line themselves, because rcl or r2r falls short.
//!
//! rcl refuses some parameter files that `replay` takes, such as one with the list `[0, 0, 1.5]`.
//! r2r passes over the sections of a file that use wildcards, other than `/**`.

use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use crate::config::Value;
use crate::{log, yaml};

const ROS_FILE: &str = "--params-file";
/// Stands for `ROS_FILE` where rcl must not see it.
const OWN_FILE: &str = "--own-params-file";

fn values_of(flag: &str) -> Vec<String> {
    let arguments: Vec<String> = std::env::args().collect();
    arguments.windows(2).filter(|pair| pair[0] == flag).map(|pair| pair[1].clone()).collect()
}

/// What `-r topic:=other` makes of a topic.
pub(super) fn remapping(topic: &str) -> Option<String> {
    let rules = [values_of("-r"), values_of("--remap")].concat();
    rules.iter().find_map(|rule| Some(rule.strip_prefix(topic)?.strip_prefix(":=")?.to_owned()))
}

/// Starts this process again with its parameter files hidden from rcl. Returns if it cannot.
pub(super) fn restart_without_ros_files() {
    let files = values_of(ROS_FILE);
    let Some(program) = std::env::current_exe().ok().filter(|_| !files.is_empty()) else { return };
    tracing::info!("ROS refused the parameter files, so the node reads them itself");
    let mut command = std::process::Command::new(program);
    command.args(files.iter().flat_map(|file| [OWN_FILE, file]));
    let mut rest = std::env::args().skip(1);
    while let Some(argument) = rest.next() {
        if argument == ROS_FILE {
            rest.next();
        } else {
            command.arg(argument);
        }
    }
    tracing::warn!("the node could not restart: {}", command.exec());
}

/// The parameters in the files that r2r does not deliver to the node of this full name.
pub(super) fn missed_parameters(node: &str) -> Result<Vec<(String, Value)>> {
    let mut missed = Vec::new();
    for file in values_of(OWN_FILE) {
        missed.extend(read(&file, |section| fits(section, node))?);
    }
    for file in values_of(ROS_FILE) {
        let is_missed =
            |section: &str| section != "/**" && section.contains('*') && fits(section, node);
        // rcl has accepted this file, so what only our reader refuses in it is no fault.
        missed.extend(read(&file, is_missed).unwrap_or_default());
    }
    Ok(missed)
}

fn read(file: &str, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<(String, Value)>> {
    let mut parameters = Vec::new();
    let outcome = yaml::walk(&log::read_text(Path::new(file))?, |keys, value| {
        let Some(split) = keys.iter().position(|key| key == "ros__parameters") else {
            return Err(format!(
                "`{}` must stand under `/**:` and `ros__parameters:`",
                keys.join(".")
            ));
        };
        // A group is empty when all its keys are commented out.
        if let Some(value) = value.filter(|_| is_wanted(&keys[..split].join("/"))) {
            parameters.push((keys[split + 1..].join("."), value));
        }
        Ok(())
    });
    outcome.map_err(|cause| anyhow!(cause)).with_context(|| file.to_owned())?;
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
