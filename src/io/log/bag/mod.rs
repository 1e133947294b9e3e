//! rosbag2 and ROS 1 bags, read and written with no ROS installed.

mod choice;
mod container;
pub(super) mod files;
mod mcap;
mod pass;
mod result;
mod ros1;
mod series;
mod sqlite;
#[cfg(test)]
mod tests;
mod topics;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::frames::{SensorFrames, StaticTransforms};
use super::message::{Content, Role};
use super::nav_sat::NO_FIX;
use super::odometry::{OdometryConverter, OdometryReading, Twist};
use super::sort::{Sorter, Stamped, Survey};
use super::truth::MAX_TRUE_POSES;
use super::{Notes, Thinned, Truth};
use crate::types::config::Config;
use crate::types::measurement::Measurement;
use crate::types::words::counted;
pub(crate) use result::ResultBag;
use topics::Topics;
pub(super) use writer::write_bag;

/// A bag whose topics are settled, ready to play.
pub(super) struct Bag {
    parts: Vec<PathBuf>,
    /// Every candidate, so that a second pass meets the same measurements as the first.
    topics: Topics,
    /// By the index of a topic.
    uses: Vec<Use>,
    sorter: Sorter<Arrival>,
    converter: OdometryConverter,
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Not,
    AsStamped,
    /// Its driver leaves every stamp at zero.
    OnArrival,
}

struct Arrival {
    arrival_s: f64,
    topic: usize,
    measurement: Measurement,
    twist: Option<Twist>,
}

impl Arrival {
    fn all_in(content: Content, topic: usize, arrival_s: f64) -> impl Iterator<Item = Self> {
        let (measurements, twist) = match content {
            Content::Measurements(all) => (all, None),
            Content::Odometry(it) => (vec![Measurement::Odometry(it.pose)], it.twist),
            _ => (Vec::new(), None),
        };
        measurements.into_iter().map(move |measurement| Self {
            arrival_s,
            topic,
            measurement,
            twist,
        })
    }
}

impl Stamped for Arrival {
    fn stamp(&self) -> f64 {
        self.arrival_s
    }

    fn break_tie(&self, other: &Self) -> std::cmp::Ordering {
        // A stamp of zero may yet be replaced by the time of arrival.
        let stamped = |arrival: &Self| match arrival.measurement.clone() {
            unstamped if unstamped.time_s() == 0.0 => unstamped.restamped(arrival.arrival_s),
            stamped => stamped,
        };
        stamped(self).time_order(&stamped(other))
    }
}

impl Bag {
    /// Reads the whole bag once, since only then are all its topics known. The places that
    /// `/tf_static` gives go into `config`.
    pub(super) fn open(
        path: &Path,
        parts: Vec<PathBuf>,
        config: &mut Config,
        notes: &mut Notes,
    ) -> Result<(Self, Truth)> {
        let (mut topics, mut survey) = (Topics::new(config)?, Survey::new());
        let (mut true_paths, mut true_maps) = (BTreeMap::new(), BTreeMap::new());
        let mut trees: BTreeMap<usize, StaticTransforms> = BTreeMap::new();
        pass::run(&parts, &mut topics, notes, &mut |topic, arrival_s, content| {
            match content {
                Content::Measurements(_) | Content::Odometry(_) => {
                    Arrival::all_in(content, topic, arrival_s).for_each(|it| survey.add(it));
                }
                Content::Transforms(tree) => trees.entry(topic).or_default().absorb(tree),
                Content::TruePose(pose) if pose.is_finite() => {
                    true_paths
                        .entry(topic)
                        .or_insert_with(|| Thinned::new(MAX_TRUE_POSES))
                        .offer(pose);
                }
                Content::TruePose(_) | Content::NoFix => {}
                Content::TrueBeacons(beacons) => drop(true_maps.insert(topic, beacons)),
            }
            Ok(())
        })?;
        if topics.all.iter().all(|topic| topic.messages == 0) {
            let causes: String =
                notes.warnings.iter().map(|warning| format!(" ({warning})")).collect();
            bail!("{}: the bag holds no messages{causes}", path.display());
        }
        choice::choose(&mut topics, notes).with_context(|| path.display().to_string())?;
        let uses = settle_uses(&topics, notes);

        let is_used = |topic: &usize| uses[*topic] != Use::Not;
        let true_path = true_paths.into_iter().find(|(topic, _)| is_used(topic));
        let mut true_path = true_path.map(|(_, poses)| poses.into_vec()).unwrap_or_default();
        true_path.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        let true_map =
            true_maps.into_iter().filter(|(topic, _)| is_used(topic)).flat_map(|it| it.1);
        let truth = Truth { path: true_path, beacons: true_map.collect() };
        let mut tree = StaticTransforms::default();
        trees.into_iter().filter(|(topic, _)| is_used(topic)).for_each(|it| tree.absorb(it.1));
        // The second pass must read as the first did, before tf added any tags.
        let fresh_topics = Topics::new(config)?;
        sensor_frames(&topics).mount(&tree, config).into_iter().for_each(|it| notes.take(it));
        let (sorter, converter) = (survey.into_sorter(), OdometryConverter::new(config));
        Ok((Self { parts, topics: fresh_topics, uses, sorter, converter }, truth))
    }

    pub(super) fn count(&self) -> usize {
        self.sorter.count()
    }

    /// In the order of arrival, whichever order the files hold them in.
    pub(super) fn play(
        self,
        mut take: impl FnMut(Measurement) -> Result<()>,
    ) -> Result<Option<String>> {
        let Self { parts, mut topics, uses, mut sorter, mut converter } = self;
        let mut release = |sorter: &mut Sorter<Arrival>| {
            std::iter::from_fn(|| sorter.pop()).try_for_each(|arrival| {
                let Arrival { arrival_s, topic, measurement, twist } = arrival;
                let measurement = match uses.get(topic) {
                    None | Some(Use::Not) => return Ok(()),
                    Some(Use::AsStamped) => measurement,
                    Some(Use::OnArrival) => measurement.restamped(arrival_s),
                };
                take(match measurement {
                    Measurement::Odometry(pose) => {
                        Measurement::Odometry(converter.convert(&OdometryReading { pose, twist }))
                    }
                    other => other,
                })
            })
        };
        if sorter.is_hungry() {
            let mut feed = |topic, arrival_s, content| {
                for arrival in Arrival::all_in(content, topic, arrival_s) {
                    if sorter.is_hungry() {
                        sorter.feed(arrival);
                    }
                }
                release(&mut sorter)
            };
            pass::run(&parts, &mut topics, &mut Notes::default(), &mut feed)?;
            sorter.finish();
        }
        release(&mut sorter)?;
        Ok(converter.warning())
    }
}

/// What the topics that are read have named.
fn sensor_frames(topics: &Topics) -> SensorFrames {
    let mut all = SensorFrames::default();
    for candidate in topics.all.iter().filter_map(|topic| topic.candidate.as_ref()) {
        let Ok(translator) = &candidate.translator else { continue };
        match candidate.role {
            Role::Odometry => all.odometry.clone_from(&translator.frames.odometry),
            Role::Imu => all.imu.clone_from(&translator.frames.imu),
            _ => all.absorb_radios(&translator.frames),
        }
    }
    all
}

/// Also notes what is read, and what was wrong with it.
fn settle_uses(topics: &Topics, notes: &mut Notes) -> Vec<Use> {
    let uses = topics.all.iter().map(|topic| {
        let (name, Some(candidate)) = (&topic.name, &topic.candidate) else { return Use::Not };
        // The pipeline counts pressures as altitudes.
        let role = if candidate.role == Role::Pressure { Role::Altitude } else { candidate.role };
        notes.read_from(role.name(), name);
        notes.skip("undecodable", candidate.undecodable);
        notes.skip(NO_FIX, candidate.no_fixes);
        if let Some(cause) = &candidate.first_failure {
            let count = candidate.undecodable;
            let warning =
                format!("{} on {name} could not be decoded: {cause:#}", counted(count, "message"));
            notes.warn_of_loss(count, topic.messages, warning);
        }
        if candidate.is_stamped || candidate.undecodable + candidate.no_fixes == topic.messages {
            return Use::AsStamped;
        }
        notes.warn(format!("every stamp on {name} is zero, so the times of arrival are used"));
        Use::OnArrival
    });
    uses.collect()
}
