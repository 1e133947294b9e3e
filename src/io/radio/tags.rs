//! Which of the vehicle's tags a report is from.

use super::Report;
use crate::types::config::{Config, NO_TOPIC};
use crate::types::measurement::{Imu, Measurement, NodeId, Range};
use crate::types::words::counted;

/// Turns reports into measurements. A port on an anchor carries the reports of every tag.
pub(crate) struct Tags {
    /// Those that the settings name by their numbers.
    numbered: Vec<(u32, NodeId)>,
    /// The name for a radio that prints no number.
    default: NodeId,
    /// Where no tag is named by its number, the first one heard is the vehicle's.
    first_heard: Option<u32>,
    takes_imu: bool,
    /// How many ranges were from other tags, and the latest of those tags.
    pub others: Option<(u64, u32)>,
}

impl Tags {
    pub(crate) fn new(config: &Config) -> Self {
        let ids: Vec<NodeId> = config.site.tag_ids().collect();
        // `t0` names tag 0 where there is an anchor 0 too.
        let number = |id: &NodeId| id.strip_prefix('t').unwrap_or(id).parse().ok();
        Self {
            numbered: ids.iter().filter_map(|id| Some((number(id)?, id.clone()))).collect(),
            default: ids[0].clone(),
            first_heard: None,
            takes_imu: config.input.imu_topic != NO_TOPIC,
            others: None,
        }
    }

    pub(crate) fn measurements(&mut self, report: Report, time_s: f64) -> Vec<Measurement> {
        let mut all = Vec::new();
        if let Some([angular_velocity_rad_s, acceleration_m_s2]) =
            report.inertial.filter(|_| self.takes_imu)
        {
            all.push(Measurement::Imu(Imu { time_s, angular_velocity_rad_s, acceleration_m_s2 }));
        }
        for distance in report.distances {
            let Some(from) = self.name(distance.tag) else { continue };
            let (to, range_m) = (distance.node, distance.range_m);
            all.push(Measurement::Range(Range { time_s, from, to, range_m, variance_m2: 0.0 }));
        }
        all.sort_by(Measurement::time_order);
        all
    }

    fn name(&mut self, tag: Option<u32>) -> Option<NodeId> {
        let Some(tag) = tag else { return Some(self.default.clone()) };
        let name = if self.numbered.is_empty() {
            (*self.first_heard.get_or_insert(tag) == tag).then_some(&self.default)
        } else {
            self.numbered.iter().find(|(number, _)| *number == tag).map(|(_, id)| id)
        };
        if name.is_none() {
            self.others = Some((self.others.map_or(0, |(count, _)| count) + 1, tag));
        }
        name.cloned()
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.others.map(|(count, tag)| {
            format!(
                "{} left out: if that one is on the vehicle, name it as `tags.t{tag}`",
counted(count, &format!("[range of another tag, tag {tag}, was|ranges of other tags, such as tag {tag}, were]"))
            )
        })
    }
}
