//! Which parts of the calibration are estimated, and what is known of them beforehand.
//!
//! Most kit has almost none of an error that some kit has a lot of. Such a key starts with a narrow
//! prior, so that a flight which cannot reveal it does not bend the map with it, and is given its wide
//! one once the data speaks clearly against the narrow.

use std::collections::BTreeSet;

use foldhash::HashSet;

use crate::estimation::state::Key;
use crate::types::config::{Calibrate, Config, Level, YAW_RATE_BIAS_SIGMA_RAD_S};
use crate::types::estimator::Setup;

/// A held key gets this share of its sigma. It then stays put, and its covariance with the other keys
/// still shows how they would move with it.
const HELD_SHARE: f64 = 1e-4;

// What `auto` expects. Where the two scales disagree, the wider one is blamed.
const OFFSET_SIGMA_M: f64 = 0.4;
const NODE_OFFSET_SIGMA_M: f64 = 0.06;
const ORDINARY_SCALE_SIGMA: f64 = 0.003;
const WIDE_RANGE_SCALE_SIGMA: f64 = 0.01;
const WIDE_ODOMETRY_SCALE_SIGMA: f64 = 0.03;
const NARROW_YAW_RATE_BIAS_SIGMA_RAD_S: f64 = 2e-5;
/// Of an IMU that is read directly, and of one that an autopilot relays.
const IMU_LATENCY_SIGMAS_S: [f64; 2] = [0.01, 0.25];
/// A tag's offset may creep by this much as it warms.
const WARM_UP_SIGMAS_M: [f64; 2] = [0.003, 0.3];
/// An antenna and the frame around it may add this much in some directions.
const ANTENNA_SIGMAS_M: [f64; 2] = [0.003, 0.2];
/// Receivers report a fix about this late.
const FIX_LATENCY_SIGMA_S: f64 = 0.15;
/// Along each axis: of an anchor that is taken to be exact, of a rough survey, and of a mistake.
const EXACT_ANCHOR_SIGMA_M: f64 = 0.005;
const ROUGH_ANCHOR_SIGMA_M: f64 = 0.2;
const MISPLACED_ANCHOR_SIGMA_M: f64 = 1.0;
/// Of the offsets of radios that nobody has calibrated, such as Wi-Fi access points.
const UNCALIBRATED_OFFSET_SIGMA_M: f64 = 1.5;
/// A survey of more anchors is taken to be exact, since checking it would slow every solve.
const MAX_CHECKED_ANCHORS: usize = 16;
/// A loaded map already holds a key's prior. This many times its sigma adds nothing to that.
const REMEMBERED_WIDENING: f64 = 10.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Prior {
    /// The sigma to estimate with.
    pub sigma: f64,
    /// The two sigmas that the key may turn out to have.
    pub narrow_sigma: f64,
    pub wide_sigma: f64,
    /// The settings leave it out, so it is only watched.
    pub is_held: bool,
}

impl Prior {
    fn plain(sigma: f64) -> Option<Self> {
        (sigma > 0.0).then_some(Self {
            sigma,
            narrow_sigma: sigma,
            wide_sigma: sigma,
            is_held: false,
        })
    }

    pub(crate) fn variance(&self) -> f64 {
        self.sigma.powi(2)
    }
}

/// How the anchors may differ from what is expected of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SurveyFault {
    Rough,
    /// By node.
    Misplaced(usize),
    /// Each reads long by an amount of its own.
    Uncalibrated,
}

#[derive(Clone, Debug)]
pub(crate) struct Priors {
    pub survey_fault: Option<SurveyFault>,
    /// A hypothesis rests on it, so it is for the bank to rule out.
    pub is_fault_assumed: bool,
    /// While fixes are in use: of the pivot's east and north, of its height, and of the map's yaw.
    pub georeference_sigmas: Option<[f64; 3]>,
    /// The nodes whose survey is their prior. Any other anchor is fixed.
    anchors: BTreeSet<usize>,
    config: Config,
    /// Whether anything is estimated or watched that the settings do not name.
    is_watchful: bool,
    widened: Vec<Key>,
    remembered: HashSet<Key>,
}

impl Priors {
    /// The keys that can have a prior narrower than their wide one.
    pub(crate) const WATCHED: [Key; 8] = [
        Key::RangeScale,
        Key::RangeOffset,
        Key::YawRateBias,
        Key::OdometryScale,
        Key::ImuLatency,
        Key::WarmUp,
        Key::AntennaCosine,
        Key::AntennaSine,
    ];

    /// For the default method.
    pub(crate) fn watchful(setup: &Setup) -> Self {
        let mut anchors: BTreeSet<usize> =
            setup.nodes.iter().filter_map(|it| it.anchor_m.and(Some(it.index))).collect();
        if anchors.len() > MAX_CHECKED_ANCHORS {
            anchors.clear();
        }
        Self { is_watchful: true, anchors, ..Self::as_stated(setup.config) }
    }

    /// Only what the settings ask for by name.
    pub(crate) fn as_stated(config: &Config) -> Self {
        Self {
            survey_fault: None,
            is_fault_assumed: false,
            georeference_sigmas: None,
            anchors: BTreeSet::new(),
            config: config.clone(),
            is_watchful: false,
            widened: Vec::new(),
            remembered: HashSet::default(),
        }
    }

    pub(crate) fn anchors(&self) -> impl Iterator<Item = usize> {
        self.anchors.iter().copied()
    }

    /// Its survey is no longer a node's prior.
    pub(crate) fn release_anchor(&mut self, node: usize) {
        self.anchors.remove(&node);
        self.survey_fault.take_if(|it| *it == SurveyFault::Misplaced(node));
    }

    /// Whether an anchor's survey leaves it so uncertain that the filter must allow for that.
    pub(crate) fn is_loose_anchor(&self, node: usize) -> bool {
        self.of(Key::Node(node)).is_some_and(|it| it.sigma > EXACT_ANCHOR_SIGMA_M)
    }

    /// Whether the settings leave room for a fault.
    pub(crate) fn allows(&self, fault: SurveyFault) -> bool {
        let range = &self.config.range;
        match fault {
            SurveyFault::Rough => self.config.site.survey_sigma_m.is_none(),
            SurveyFault::Misplaced(_) => true,
            SurveyFault::Uncalibrated => {
                range.calibrate == Calibrate::Auto && !range.node_offset_sigma_m.is_stated
            }
        }
    }

    /// Gives a key its other prior.
    pub(crate) fn toggle(&mut self, key: Key) {
        match self.widened.iter().position(|other| *other == key) {
            Some(index) => _ = self.widened.swap_remove(index),
            None => self.widened.push(key),
        }
    }

    /// Whether the settings leave open which of the ranges and the odometry has the true scale.
    pub(crate) fn has_no_yardstick(&self) -> bool {
        let Config { range, motion, .. } = &self.config;
        range.calibrate == Calibrate::Auto
            && !range.scale_sigma.is_stated
            && motion.odometry_scale_sigma.is_none()
    }

    /// Leaves a key's prior to a loaded map. Returns false where the settings do not estimate it.
    pub(crate) fn remember(&mut self, key: Key) -> bool {
        let is_estimated = self.of(key).is_some_and(|prior| !prior.is_held);
        self.remembered.extend(is_estimated.then_some(key));
        is_estimated
    }

    /// `None` for a key that is fixed, or that has no prior.
    pub(crate) fn of(&self, key: Key) -> Option<Prior> {
        self.with_fault(self.survey_fault, key)
    }

    /// The same, if the survey had this fault.
    pub(crate) fn with_fault(&self, fault: Option<SurveyFault>, key: Key) -> Option<Prior> {
        let sound = self.with_sound_survey(key)?;
        let sigma = match (fault, key) {
            (Some(SurveyFault::Rough), Key::Node(_)) => ROUGH_ANCHOR_SIGMA_M,
            (Some(SurveyFault::Misplaced(own)), Key::Node(node)) if own == node => {
                MISPLACED_ANCHOR_SIGMA_M
            }
            (Some(SurveyFault::Uncalibrated), Key::NodeOffset(_) | Key::RangeOffset) => {
                UNCALIBRATED_OFFSET_SIGMA_M
            }
            _ => return Some(sound),
        };
        Prior::plain(sigma.max(sound.sigma))
    }

    fn with_sound_survey(&self, key: Key) -> Option<Prior> {
        let prior = self.of_settings(key)?;
        if self.remembered.contains(&key) {
            Prior::plain(REMEMBERED_WIDENING * prior.wide_sigma)
        } else {
            Some(prior)
        }
    }

    fn of_settings(&self, key: Key) -> Option<Prior> {
        let (range, motion) = (&self.config.range, &self.config.motion);
        let is_auto = range.calibrate == Calibrate::Auto && self.is_watchful;
        let held = |wide_sigma: f64| {
            self.is_watchful.then_some(Prior {
                sigma: HELD_SHARE * wide_sigma,
                narrow_sigma: HELD_SHARE * wide_sigma,
                wide_sigma,
                is_held: true,
            })
        };
        let cautious = |stated: Option<f64>, sigma: f64, wide_sigma: f64| match stated {
            Some(sigma) => Prior::plain(sigma),
            None => {
                let in_use = if self.widened.contains(&key) { wide_sigma } else { sigma };
                self.is_watchful.then_some(Prior {
                    sigma: in_use,
                    narrow_sigma: sigma,
                    wide_sigma,
                    is_held: false,
                })
            }
        };
        let optional =
            |level: Level| Prior::plain(level.value).filter(|_| is_auto || level.is_stated);
        let (scale, offset, own_offset) =
            (range.scale_sigma, range.offset_sigma_m, range.node_offset_sigma_m);
        let wide_bias_rad_s = YAW_RATE_BIAS_SIGMA_RAD_S;
        match (key, range.calibrate) {
            (Key::RangeScale, _) if is_auto => {
                cautious(scale.stated(), ORDINARY_SCALE_SIGMA, WIDE_RANGE_SCALE_SIGMA)
            }
            (Key::RangeScale, Calibrate::Scale) => Prior::plain(scale.value),
            (Key::RangeScale, _) => held(scale.value),
            (Key::RangeOffset, _) if is_auto => {
                Prior::plain(offset.stated().unwrap_or(OFFSET_SIGMA_M))
            }
            (Key::RangeOffset, Calibrate::Offset | Calibrate::NodeOffsets) => {
                Prior::plain(offset.value)
            }
            (Key::RangeOffset, _) => held(offset.value),
            (Key::NodeOffset(_), _) if is_auto => {
                Prior::plain(own_offset.stated().unwrap_or(NODE_OFFSET_SIGMA_M))
            }
            (Key::NodeOffset(_), Calibrate::NodeOffsets) => Prior::plain(own_offset.value),
            (Key::Latency, _) => optional(range.latency_sigma_s),
            (Key::ImuLatency, _) if self.config.imu.latency_s.is_none() => {
                cautious(None, IMU_LATENCY_SIGMAS_S[0], IMU_LATENCY_SIGMAS_S[1])
            }
            (Key::WarmUp, _) if is_auto => cautious(None, WARM_UP_SIGMAS_M[0], WARM_UP_SIGMAS_M[1]),
            (Key::AntennaCosine | Key::AntennaSine, _) if is_auto => {
                cautious(None, ANTENNA_SIGMAS_M[0], ANTENNA_SIGMAS_M[1])
            }
            (Key::Node(node), _) if self.anchors.contains(&node) => {
                Prior::plain(self.config.site.survey_sigma_m.unwrap_or(EXACT_ANCHOR_SIGMA_M))
            }
            (Key::PivotEastNorth, _) => Prior::plain(self.georeference_sigmas?[0]),
            (Key::PivotUp, _) => Prior::plain(self.georeference_sigmas?[1]),
            (Key::MapYaw, _) => Prior::plain(self.georeference_sigmas?[2]),
            (Key::FixLatency, _) => self.georeference_sigmas.and(Prior::plain(FIX_LATENCY_SIGMA_S)),
            (Key::Tag(_), _) => optional(range.tag_sigma_m),
            (Key::YawRateBias, _) => cautious(
                motion.yaw_rate_bias_sigma_rad_s.stated(),
                NARROW_YAW_RATE_BIAS_SIGMA_RAD_S,
                wide_bias_rad_s,
            )
            .or(held(wide_bias_rad_s)),
            (Key::OdometryScale, _) if is_auto => cautious(
                motion.odometry_scale_sigma,
                ORDINARY_SCALE_SIGMA,
                WIDE_ODOMETRY_SCALE_SIGMA,
            ),
            (Key::OdometryScale, _) => Prior::plain(self.config.odometry_scale_sigma()),
            _ => None,
        }
    }
}
