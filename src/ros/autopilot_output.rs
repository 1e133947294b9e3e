//! What the gate lets through, as messages for MAVROS or PX4.

use anyhow::Result;

use super::process::Output;
use crate::autopilot::{EarthTurn, Fix, Gate, Withheld, turned};
use crate::io::topics;
use crate::io::topics::pose::{Published, UNKNOWN_VARIANCE, UncertainPose};
use crate::types::config::{Config, Link};
use crate::types::earth::Georeference;
use crate::types::estimate::Pose;

pub(super) const POSE_TOPIC: &str = "autopilot/pose";
pub(super) const ODOMETRY_TOPIC: &str = "autopilot/odometry";
/// A backlog is of no use to an autopilot.
const DEPTH: usize = 10;
const ASSUMES_EAST: &str = "the map's x axis is only ASSUMED to point east, and if it does not, the drone \
    will fly away: check it, and then set `autopilot.map_faces_east` or `autopilot.map_bearing`, or have it \
    measured with `autopilot.output: mavlink`";
const TURNED: &str = "the autopilot gets positions and headings along the map's own axes, and must fuse \
    that heading: set EKF2_EV_CTRL to 9 on PX4, or EK3_SRC1_YAW to 6 on ArduPilot";

enum Topics {
    Mavros {
        pose: Output,
        odometry: Output,
    },
    #[cfg(has_px4_msgs)]
    Px4(super::process::TypedOutput<r2r::px4_msgs::msg::VehicleOdometry>),
}

pub(super) struct AutopilotOutput {
    gate: Gate,
    topics: Topics,
    /// From the map's axes to east, north and up.
    turn_rad: Option<f64>,
    /// `None` where the settings state the turn.
    earth_turn: Option<EarthTurn>,
    assumes_east: bool,
    /// The turn that the map's place gives, where that came too late to be followed.
    missed_turn_rad: Option<f64>,
    has_sent: bool,
    withheld: Option<Withheld>,
}

impl AutopilotOutput {
    /// `None` where `autopilot.output` names no topic.
    pub(super) fn new(node: &mut r2r::Node, config: &Config) -> Result<Option<Self>> {
        let Some(link) = config.autopilot.link.filter(|it| *it != Link::Mavlink) else {
            return Ok(None);
        };
        let topics = match link {
            #[cfg(has_px4_msgs)]
            Link::Px4 => {
                let qos = r2r::QosProfile::default().keep_last(DEPTH);
                Topics::Px4(super::process::TypedOutput::new(
                    node,
                    super::px4::ODOMETRY_TOPIC,
                    qos,
                )?)
            }
            #[cfg(not(has_px4_msgs))]
            Link::Px4 => anyhow::bail!(
                "`autopilot.output`: for px4, source px4_msgs and build with RO_SLAM_DRIVERS=px4_msgs"
            ),
            _ => Topics::Mavros {
                pose: Output::new(node, topics::POSE.named(POSE_TOPIC), DEPTH)?,
                odometry: Output::new(node, topics::ODOMETRY.named(ODOMETRY_TOPIC), DEPTH)?,
            },
        };
        Ok(Some(Self {
            gate: Gate::new(config, link),
            topics,
            turn_rad: config.autopilot.stated_turn_rad(),
            earth_turn: config
                .autopilot
                .stated_turn_rad()
                .is_none()
                .then(|| EarthTurn::new(config)),
            missed_turn_rad: None,
            assumes_east: link != Link::MavrosOdometry
                && config.geodetic.origin().is_none()
                && config.autopilot.assumes_east(&config.site),
            has_sent: false,
            withheld: None,
        }))
    }

    pub(super) fn offer(
        &mut self,
        pose: &Pose,
        georeference: Option<&Georeference>,
        published: &Published,
    ) {
        if let Err(withheld) = self.follow(georeference) {
            self.withheld = Some(withheld);
            return;
        }
        let pose = &self.turn_rad.map_or(*pose, |turn_rad| turned(pose, turn_rad));
        let passed = self.gate.pass(pose);
        self.withheld = passed.err();
        let Ok(fix) = passed else { return };
        if !std::mem::replace(&mut self.has_sent, true) {
            self.assumes_east &= !fix.is_turned;
            if fix.is_turned {
                tracing::warn!("{TURNED}");
            } else {
                tracing::info!("the autopilot gets positions along east, north and up");
            }
        }
        match &self.topics {
            Topics::Mavros { odometry, .. } if fix.is_turned => {
                let variances_rad2 = published.uncertain_pose().variances_rad2;
                odometry.send(&published.odometry(&uncertain_pose(&fix, variances_rad2)));
            }
            Topics::Mavros { pose, .. } => {
                pose.send(&uncertain_pose(&fix, [UNKNOWN_VARIANCE; 3]).stamped(published.header));
            }
            #[cfg(has_px4_msgs)]
            Topics::Px4(output) => {
                output.send(&super::px4::odometry(&fix, pose, self.gate.quality(pose)));
            }
        }
    }

    /// Takes the bearing from the map's place on the Earth, unless the autopilot already flies without one.
    fn follow(&mut self, georeference: Option<&Georeference>) -> Result<(), Withheld> {
        let Some(earth_turn) = &mut self.earth_turn else { return Ok(()) };
        match (self.turn_rad, earth_turn.follow(georeference)) {
            (None, known_rad) if self.has_sent => self.missed_turn_rad = known_rad,
            (Some(_), None) => return Err(Withheld::Bearing),
            (old_rad, Some(turn_rad)) if old_rad != Some(turn_rad) => {
                (self.turn_rad, self.assumes_east) = (Some(turn_rad), false);
                self.gate.note_turn(turn_rad);
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn note_new_frame(&mut self) {
        self.gate.note_new_frame();
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let withheld = self.withheld.map(Withheld::warning);
        let assumption = self.assumes_east.then(|| match self.missed_turn_rad {
            Some(turn_rad) => format!(
                "{ASSUMES_EAST}. By GNSS it is {:.0}° off east",
                turn_rad.to_degrees().abs()
            ),
            None => ASSUMES_EAST.to_owned(),
        });
        assumption.into_iter().chain(withheld)
    }
}

fn uncertain_pose(fix: &Fix, variances_rad2: [f64; 3]) -> UncertainPose {
    UncertainPose {
        position_m: fix.position_m,
        orientation: fix.orientation.unwrap_or_default(),
        covariance_m2: fix.covariance_m2,
        variances_rad2,
    }
}
