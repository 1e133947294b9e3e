//! The default method. So far it localises among anchors and maps nothing.

use super::{Estimator, OdometryStep, Outcome, Ranging, Refusal, Setup, Source};
use crate::config::ConfigError;
use crate::estimate::{Beacon, Pose};
use crate::filter::range_model::{End, reading_m};
use crate::filter::{Gaussian, Vehicle};
use crate::measurement::Altitude;

struct Guarded(Vehicle, Gaussian);

pub(crate) fn build(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    let (vehicle, state) = Vehicle::new(setup.config, &setup.start);
    Ok(Box::new(Guarded(vehicle, state)))
}

pub(crate) fn build_for_smoothing(setup: &Setup) -> Result<Box<dyn Estimator>, ConfigError> {
    build(setup)
}

impl Estimator for Guarded {
    fn odometry(&mut self, step: &OdometryStep) {
        self.0.odometry(&mut self.1, step);
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.0.altitude(&mut self.1, altitude)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        let Self(vehicle, state) = self;
        vehicle.advance(state, ranging.time_s);
        let (Source::Tag { lever_arm_m, .. }, Some(anchor_m)) = (ranging.from, ranging.to.anchor_m)
        else {
            return Err(Refusal::Unusable);
        };
        let mut row = Vec::new();
        let tag = End::tag(&vehicle.antenna(state, lever_arm_m));
        let innovation_m =
            ranging.range_m - reading_m(state.mean(), &tag, &End::fixed(anchor_m), &mut row);
        if innovation_m.powi(2) > 16.0 * (state.variance_of(&row) + ranging.variance_m2) {
            return Err(Refusal::Outlier);
        }
        state.update(&row, innovation_m, ranging.variance_m2);
        Ok(())
    }

    fn pose(&self) -> Pose {
        self.0.pose(&self.1)
    }

    fn beacons(&self) -> Vec<Beacon> {
        Vec::new()
    }
}
