//! What the sensors tell over one step of a path, by the noise that the estimator has learned.

use nalgebra::Vector3;

use crate::estimation::models::Source;
use crate::types::estimate::Estimate;

// An estimate does not say how often its sensors report, so these are those of ordinary kit.
const RANGES_OF_A_NODE_HZ: f64 = 5.0;
const ALTITUDES_HZ: f64 = 10.0;
/// A vehicle that hovers is planned for as if it flew this fast.
const LEAST_SPEED_M_S: f64 = 1.0;
/// Of any level of noise that is not learned yet, in its own unit.
const USUAL_SIGMA: f64 = 0.1;
const USUAL_MULTIPATH_LENGTH_M: f64 = 2.0;
const USUAL_ALTIMETER_DRIFT_M_SQRT_S: f64 = 0.01;
/// Keeps a perfect radio from making the rehearsal singular.
const LEAST_RANGE_M2: f64 = 1e-6;

pub(super) struct Sensors {
    pub step_m: f64,
    /// Of the vehicle's place, over one step.
    pub drift_m2: Vector3<f64>,
    /// Of the mean altitude, and of the change in its bias.
    pub altimeter_m2: Option<[f64; 2]>,
    /// The variance of the multipath that a node's ranges may share, wherever they are taken.
    pub lasting_m2: f64,
    white_m2: f64,
    multipath_m2: f64,
    multipath_length_m: f64,
    earshot_m: f64,
}

impl Sensors {
    pub(super) fn of(estimate: &Estimate, earshot_m: f64, step_m: f64) -> Self {
        let calibration = &estimate.calibration;
        let learned =
            |name: &str, usual: f64| calibration.noise.get(name).copied().unwrap_or(usual);
        let variance = |source: Source| learned(source.name(), USUAL_SIGMA).powi(2);
        let speed_m_s = estimate.pose.map_or(0.0, |pose| pose.velocity_m_s.norm());
        let step_s = step_m / speed_m_s.max(LEAST_SPEED_M_S);
        let [level_m2, upright_m2] =
            [Source::OdometryHorizontal, Source::OdometryVertical].map(|it| variance(it) * step_s);
        let altimeter_m2 = [
            variance(Source::Altimeter) / (ALTITUDES_HZ * step_s),
            learned(Source::AltimeterDrift.name(), USUAL_ALTIMETER_DRIFT_M_SQRT_S).powi(2) * step_s,
        ];
        let multipath_length_m = learned("multipath_length_m", USUAL_MULTIPATH_LENGTH_M);
        let multipath_m = calibration.correlated_range_error_m.unwrap_or(0.0);
        Self {
            step_m,
            lasting_m2: multipath_m.powi(2),
            drift_m2: Vector3::new(level_m2, level_m2, upright_m2),
            altimeter_m2: calibration.altimeter_bias_m.map(|_| altimeter_m2),
            white_m2: learned("range_white_m", USUAL_SIGMA).powi(2)
                / (RANGES_OF_A_NODE_HZ * step_s),
            // A long step averages over several errors.
            multipath_m2: multipath_m.powi(2) / (1.0 + step_m / (2.0 * multipath_length_m)),
            multipath_length_m,
            earshot_m,
        }
    }

    /// Of the mean range to a node. Ranges from one place share their multipath, so a stop tells less
    /// the more of the earlier ones are near it.
    pub(super) fn range_m2(&self, stop_m: &Vector3<f64>, earlier_m: &[Vector3<f64>]) -> f64 {
        let correlation = |other_m: &Vector3<f64>| {
            (1.0 + 0.62 * (other_m - stop_m).norm_squared() / self.multipath_length_m.powi(2))
                .powi(-2)
        };
        let shared: f64 = earlier_m.iter().map(correlation).sum();
        LEAST_RANGE_M2 + self.white_m2 + self.multipath_m2 * (1.0 + 2.0 * shared)
    }

    /// How likely a node is to answer. The radios may reach further than they have shown.
    pub(super) fn audibility(&self, distance_m: f64) -> f64 {
        1.0 / (1.0 + (distance_m / self.earshot_m).powi(6))
    }
}
