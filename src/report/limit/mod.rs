//! The limit: a Kalman filter on the estimator's own models, linearised at the truth, told every noise
//! level and spared the faulty measurements. It reads the truth, so it is a yardstick and never a method.

mod inertial;
mod motion;
mod ranging;

use nalgebra::{Matrix3, Vector3};

use self::motion::Travel;
use self::ranging::Radios;
use super::Score;
use super::path_fit::PathFit;
use crate::config::ConfigError;
use crate::ekf::Ekf;
use crate::estimate::Pose;
use crate::log::Truth;
use crate::math::Term;
use crate::measurement::Measurement;
use crate::models::Factor;
use crate::sim::{Event, Reading, Scenario, Simulator};
use crate::state::{Key, Values};

/// A prior of 100 m on a place that is not known.
const WIDE_VARIANCE_M2: f64 = 1e4;
/// Like a method, the limit gives no pose until it has found the start.
const FOUND_VARIANCE_M2: f64 = 3.0;

/// The filter's values are the estimate less `truth`, which makes every model exactly linear.
struct Oracle {
    errors: Ekf,
    /// Where the models are linearised. A key in which they are linear may be left at zero.
    truth: Values,
    row: Vec<Term>,
}

impl Oracle {
    /// Estimates a key, from a prior about zero.
    fn add(&mut self, key: Key, sigma: f64) {
        if sigma > 0.0 {
            self.errors.values.set(key, -self.truth.get(key));
            self.errors.add(key, &(Matrix3::identity() * sigma.powi(2)));
        }
    }

    /// Forgets a key's error.
    fn reset(&mut self, key: Key, variance: f64) {
        self.errors.reset(key, Vector3::zeros(), &(Matrix3::identity() * variance));
    }

    /// `factor` is the model at the truth.
    fn update(&mut self, factor: &Factor, reading: f64, variance: f64) {
        let errors = &self.errors.values;
        let indexed =
            factor.jacobian.indexed.iter().map(|(key, slope)| slope.dot(&errors.get(*key)));
        let predicted =
            factor.predicted_m + factor.jacobian.core.dot(&errors.core) + indexed.sum::<f64>();
        self.errors.fill_row(&factor.jacobian, &mut self.row);
        self.errors.update(&self.row, reading - predicted, variance);
    }
}

/// The limit's score on one flight.
pub(crate) fn limit(scenario: &Scenario, seed: u64, truth: &Truth) -> Result<Score, ConfigError> {
    let config = scenario.matched_config()?;
    let mut simulator = Simulator::new(scenario, seed);
    let errors = Ekf::new(&config.site, Values::default(), false);
    let mut oracle = Oracle { errors, truth: Values::default(), row: Vec::new() };
    let mut travel = Travel::new(&mut oracle, scenario, &config);
    let mut radios = Radios::new(&mut oracle, scenario, &config, simulator.nodes());
    let (mut fit, mut is_found) = (PathFit::default(), false);
    while let Some(event) = simulator.next() {
        match event {
            Event::Reading(Reading { measurement, truth: vehicle, faulty }) => {
                if let Measurement::Imu(_) = measurement {
                    travel
                        .imu
                        .iter_mut()
                        .filter(|_| !faulty)
                        .for_each(|it| it.read(simulator.imu_errors(), &vehicle));
                    continue;
                }
                travel.advance(&mut oracle, &vehicle);
                match measurement {
                    Measurement::Odometry(odometry) => {
                        travel.odometry(&mut oracle, &odometry, &vehicle, faulty)
                    }
                    Measurement::Altitude(altitude) if !faulty => {
                        travel.altitude(&mut oracle, &altitude)
                    }
                    Measurement::Range(range) if !faulty => {
                        radios.range(&mut oracle, &range, &vehicle)
                    }
                    _ => {}
                }
            }
            Event::Moved(node) => Radios::place(&mut oracle, node, &simulator.nodes()[node]),
            Event::Truth(vehicle) => {
                travel.advance(&mut oracle, &vehicle);
                let pose = Pose {
                    time_s: vehicle.time_s,
                    position_m: vehicle.position_m + oracle.errors.values.get(Key::Position),
                    position_covariance_m2: oracle.errors.covariance(Key::Position),
                    ..Pose::default()
                };
                is_found |= pose.position_covariance_m2.trace() < FOUND_VARIANCE_M2;
                if is_found {
                    fit.add(&pose, &truth.path, config.site.planar);
                }
            }
        }
    }
    Ok(Score::from_fit(&fit, &ranging::map(&oracle, simulator.nodes()), truth))
}

/// The sigma of a scale: that of ordinary kit, which is within 1%, or else a wide one.
fn scale_sigma(scale: f64) -> f64 {
    match (scale - 1.0).abs() {
        0.0 => 0.0,
        ..=0.01 => 0.006,
        _ => 0.1,
    }
}
