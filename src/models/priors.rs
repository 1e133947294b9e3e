//! Which parts of the calibration are estimated, and what is known of them beforehand.
//!
//! Most kit has almost none of an error that some kit has a lot of. Such a key starts with a narrow
//! prior, so that a flight which cannot reveal it does not bend the map with it, and is given its wide
//! one once the data speaks clearly against the narrow.

use foldhash::HashSet;

use crate::config::{Calibrate, Config, Level, YAW_RATE_BIAS_SIGMA_RAD_S};
use crate::state::Key;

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
/// An IMU that an autopilot relays can be this late.
const WIDE_LATENCY_SIGMA_S: f64 = 0.25;
const GYRO_BIAS_SIGMA_RAD_S: f64 = 0.01;
const ACCELEROMETER_BIAS_SIGMA_M_S2: f64 = 0.3;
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

#[derive(Clone, Debug)]
pub(crate) struct Priors {
    config: Config,
    /// Whether anything is estimated or watched that the settings do not name.
    is_watchful: bool,
    widened: Vec<Key>,
    remembered: HashSet<Key>,
}

impl Priors {
    /// The keys that can have a prior narrower than their wide one.
    pub(crate) const WATCHED: [Key; 5] =
        [Key::RangeScale, Key::RangeOffset, Key::YawRateBias, Key::OdometryScale, Key::Latency];

    /// For the default method.
    pub(crate) fn watchful(config: &Config) -> Self {
        Self {
            config: config.clone(),
            is_watchful: true,
            widened: Vec::new(),
            remembered: HashSet::default(),
        }
    }

    /// Only what the settings ask for by name.
    pub(crate) fn as_stated(config: &Config) -> Self {
        Self { is_watchful: false, ..Self::watchful(config) }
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
            (Key::Latency, _) if is_auto => cautious(
                range.latency_sigma_s.stated(),
                range.latency_sigma_s.value,
                WIDE_LATENCY_SIGMA_S,
            ),
            (Key::Latency, _) => optional(range.latency_sigma_s),
            (Key::GyroBias, _) => Prior::plain(GYRO_BIAS_SIGMA_RAD_S),
            (Key::AccelerometerBias, _) => Prior::plain(ACCELEROMETER_BIAS_SIGMA_M_S2),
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
