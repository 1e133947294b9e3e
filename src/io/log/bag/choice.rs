//! Settles which topics to read, once all are known, or says what to set.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};

use super::topics::{Candidate, Topic, Topics};
use crate::io::log::Notes;
use crate::io::log::message::Role;
use crate::io::log::tdoa::DIFFERENCE_TYPE;
use crate::types::config::NO_TOPIC;
use crate::types::words::counted;

const MAX_LISTED: usize = 100;

/// Leaves only the chosen topics as candidates.
pub(super) fn choose(topics: &mut Topics, notes: &mut Notes) -> Result<()> {
    withdraw(topics, |topic, _| topic.messages == 0);
    withdraw_own_output(topics);
    withdraw_others_transforms(topics);
    keep_one_height(topics, notes);
    let mut problems = Vec::new();
    for role in [
        Role::Ranges,
        Role::Differences,
        Role::Fixes,
        Role::Odometry,
        Role::Imu,
        Role::Pressure,
        Role::Altitude,
        Role::TruePath,
        Role::TrueBeacons,
    ] {
        match problem(topics, role) {
            // Truth that was not asked for is no reason to fail.
            Some(problem) if role >= Role::TruePath && !topics.is_set(role) => {
                notes.warn(format!("nothing is scored against it, since {problem}"));
                withdraw(topics, |_, candidate| candidate.role == role);
            }
            // Bags often have several IMUs or receivers, and can be replayed without them.
            Some(problem) if matches!(role, Role::Imu | Role::Fixes) && !topics.is_set(role) => {
                let sensor = if role == Role::Imu { "IMU" } else { "GNSS receiver" };
                notes.warn(format!("no {sensor} is used, since {problem}"));
                withdraw(topics, |_, candidate| candidate.role == role);
            }
            problem => problems.extend(problem),
        }
    }
    if !problems.is_empty() {
        bail!(problems.join("\n"));
    }
    Ok(())
}

fn withdraw(topics: &mut Topics, is_unwanted: impl Fn(&Topic, &Candidate) -> bool) {
    for topic in &mut topics.all {
        if topic.candidate.as_ref().is_some_and(|candidate| is_unwanted(topic, candidate)) {
            topic.candidate = None;
        }
    }
}

fn in_role(topics: &Topics, role: Role) -> impl Iterator<Item = (&Topic, &Candidate)> {
    let candidates = topics.all.iter().filter_map(|topic| Some((topic, topic.candidate.as_ref()?)));
    candidates.filter(move |(_, candidate)| candidate.role == role)
}

/// A bag recorded beside a running `slam_node` also holds what that published.
fn withdraw_own_output(topics: &mut Topics) {
    let maps = topics.all.iter().filter(|topic| topic.message_type == "ro_slam/msg/BeaconArray");
    let own: BTreeSet<String> = maps
        .filter_map(|map| Some(format!("{}/odometry/filtered", map.name.strip_suffix("/beacons")?)))
        .collect();
    if !topics.is_set(Role::Odometry) {
        withdraw(topics, |topic, it| it.role == Role::Odometry && own.contains(&topic.name));
    }
}

/// Vehicles in namespaces of their own often give their frames the same names.
fn withdraw_others_transforms(topics: &mut Topics) {
    let radios = in_role(topics, Role::Ranges).chain(in_role(topics, Role::Differences));
    let ranges: Vec<String> = radios.map(|it| it.0.name.clone()).collect();
    let is_ours = |topic: &Topic| {
        ranges.iter().any(|name| name.starts_with(topic.name.trim_end_matches("tf_static")))
    };
    if in_role(topics, Role::Transforms).count() > 1 {
        withdraw(topics, |topic, it| it.role == Role::Transforms && !is_ours(topic));
    }
}

/// The filter has one altimeter bias, which two sensors cannot share.
fn keep_one_height(topics: &mut Topics, notes: &mut Notes) {
    let first = |role| in_role(topics, role).next().map(|(topic, _)| topic.name.clone());
    let (Some(pressure), Some(altitude)) = (first(Role::Pressure), first(Role::Altitude)) else {
        return;
    };
    let unused = match (topics.is_set(Role::Pressure), topics.is_set(Role::Altitude)) {
        (true, true) => return,
        (true, false) => Role::Altitude,
        (false, true) => Role::Pressure,
        (false, false) => {
            notes.warn(format!(
                "heights come from {pressure}; to use {altitude} instead, set `input.altitude.topic`"
            ));
            Role::Altitude
        }
    };
    withdraw(topics, |_, candidate| candidate.role == unused);
}

fn problem(topics: &Topics, role: Role) -> Option<String> {
    let key = format!("input.{}.topic", role.name());
    let mut families: BTreeMap<&str, (u64, &str)> = BTreeMap::new();
    for (topic, candidate) in in_role(topics, role) {
        families.entry(&candidate.family).or_insert((0, &topic.message_type)).0 += topic.messages;
    }
    if families.len() > 1 {
        let choices = families.iter().map(|(family, (messages, message_type))| {
            format!("--set {key}={family}  ({message_type}, {})", counted(messages, "message"))
        });
        let neither = (role != Role::Ranges).then(|| format!("--set {key}={NO_TOPIC}"));
        return Some(format!(
            "several topics could be the {}; choose with one of:{}",
            role.name(),
            list(choices.chain(neither))
        ));
    }
    if families.is_empty() {
        return missing(topics, role, &key);
    }
    in_role(topics, role).find_map(|(topic, candidate)| {
        let cause = candidate.translator.as_ref().err()?;
        Some(format!("{} cannot be read as the {}: {cause:#}", topic.name, role.name()))
    })
}

/// `None` where the role may go unfilled.
fn missing(topics: &Topics, role: Role, key: &str) -> Option<String> {
    let driver = &topics.driver;
    let set = topics.set.iter().find(|(set, _)| *set == role).map(|(_, pattern)| pattern.as_str());
    let is_needed = role == Role::Ranges && in_role(topics, Role::Differences).next().is_none();
    let problem = match if role == Role::Ranges { driver.topic() } else { set } {
        Some(topic) if topic != NO_TOPIC || is_needed => {
            format!("`{key}`: there are no messages on {topic}")
        }
        _ if !is_needed => return None,
        _ if driver.goes_by_fields() => format!(
            "no topic's messages fit `input.ranges.range`, `.from` and `.to`, or the bag lacks their \
             definition (see `input.definitions`); set `{key}` to see which"
        ),
        _ => format!(
            "no topic has a known type of range message; set `{key}` (it may hold {{from}} and {{to}}), \
             and `input.ranges.range` and `input.ranges.to` to the fields of its messages. Differences of \
             ranges (TDoA) are not ranges, and need the fields of {DIFFERENCE_TYPE} and `input.tdoa.topic`"
        ),
    };
    let heard = topics.all.iter().filter(|topic| topic.messages > 0);
    let lines: BTreeSet<String> = heard
        .map(|it| {
            format!("{}  ({}, {})", it.name, it.message_type, counted(it.messages, "message"))
        })
        .collect();
    Some(format!("{problem}. The bag has:{}", list(lines)))
}

/// One to a line, without the control characters that a bag could hide in a name.
fn list(lines: impl IntoIterator<Item = String>) -> String {
    let mut lines =
        lines.into_iter().map(|line| format!("\n  {}", line.replace(char::is_control, "?")));
    let shown: String = lines.by_ref().take(MAX_LISTED).collect();
    match lines.count() {
        0 => shown,
        more => format!("{shown}\n  and {more} more"),
    }
}
