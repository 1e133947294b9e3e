//! Settings that a method has no model for.
//!
//! They describe the site and not the method, so one parameter file should serve every method:
//! the method runs without them, and says so.

use crate::types::config::{Calibrate, Config};
use crate::types::notice::Notice;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Feature {
    /// A scale or an offset common to all ranges.
    CommonCalibration,
    NodeOffsets,
    YawRateBias,
    KnownDistances,
    HeightBounds,
}

/// A line of advice for each of these features that the parameters ask for.
pub(crate) fn unsupported(config: &Config, features: &[Feature]) -> Vec<Notice> {
    let (site, calibrate) = (&config.site, config.range.calibrate);
    let asked_for = |feature: &Feature| match feature {
        Feature::CommonCalibration => {
            matches!(calibrate, Calibrate::Scale | Calibrate::Offset).then_some("`range.calibrate`")
        }
        Feature::NodeOffsets => (calibrate == Calibrate::NodeOffsets)
            .then_some("the per-node offsets of `range.calibrate`"),
        Feature::YawRateBias => (config.motion.yaw_rate_bias_sigma_rad_s.stated() > Some(0.0))
            .then_some("`odometry.yaw_rate_bias_sigma`"),
        Feature::KnownDistances => {
            (!site.known_distances_m.is_empty()).then_some("`known_distances`")
        }
        Feature::HeightBounds => site
            .beacon_min_height_m
            .or(site.beacon_max_height_m)
            .map(|_| "the beacons' height bounds"),
    };
    let method = &config.methods.name;
    let advice = |what| format!("method `{method}` ignores {what}: `guarded_mixture` does not");
    features.iter().filter_map(asked_for).map(advice).map(Notice::OfMethod).collect()
}
