//! The limit: a Kalman filter linearised at the truth and spared the faulty measurements.
//!
//! It reads the truth, so it is a yardstick and never a method. Its position, heading and beacon
//! states hold the estimate *less the truth*, which makes every model below exactly linear.

mod motion;
mod ranging;

use motion::Motion;
use ranging::Ranging;

use super::Score;
use super::path_fit::PathFit;
use crate::config::ConfigError;
use crate::estimate::Pose;
use crate::filter::Gaussian;
use crate::log::Truth;
use crate::measurement::Measurement;
use crate::sim::{Event, Reading, Scenario, Simulator};

/// A prior of 100 m on a place that is not known.
const WIDE_VARIANCE_M2: f64 = 1e4;
/// Like a method, the limit gives no pose until it has found the start.
const FOUND_VARIANCE_M2: f64 = 3.0;

/// The limit's score on one flight, with the parameters that match the scenario.
pub(crate) fn limit(scenario: &Scenario, seed: u64, truth: &Truth) -> Result<Score, ConfigError> {
    let config = scenario.config()?;
    let mut simulator = Simulator::new(scenario, seed);
    let mut state = Gaussian::default();
    let mut motion = Motion::new(&mut state, scenario, &config);
    let mut ranging = Ranging::new(&mut state, scenario, &config, simulator.nodes());
    let (mut fit, mut is_found) = (PathFit::default(), false);
    while let Some(event) = simulator.next() {
        match event {
            Event::Reading(Reading { measurement, truth: vehicle, faulty }) => {
                motion.advance(&mut state, &vehicle);
                match measurement {
                    Measurement::Odometry(odometry) => {
                        motion.odometry(&mut state, &odometry, &vehicle, faulty)
                    }
                    Measurement::Altitude(altitude) => {
                        motion.altitude(&mut state, &altitude, &vehicle)
                    }
                    Measurement::Range(range) if !faulty => {
                        ranging.range(&mut state, &range, &vehicle, simulator.nodes());
                    }
                    _ => {}
                }
            }
            Event::Moved(node) => ranging.forget(&mut state, node),
            Event::Truth(vehicle) => {
                motion.advance(&mut state, &vehicle);
                let pose = Pose {
                    time_s: vehicle.time_s,
                    position_m: vehicle.position_m + state.point(motion::POSITION),
                    position_covariance_m2: state.block(motion::POSITION, motion::POSITION),
                    ..Pose::default()
                };
                is_found |= pose.position_covariance_m2.trace() < FOUND_VARIANCE_M2;
                if is_found {
                    fit.add(&pose, &truth.path, config.site.planar);
                }
            }
        }
    }
    Ok(Score::from_fit(&fit, &ranging.map(&state, simulator.nodes()), truth))
}
