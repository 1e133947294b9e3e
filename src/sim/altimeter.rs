//! A barometric altimeter: white noise on a bias that walks.

use super::random::{Random, Stream};
use super::sensor_settings::AltimeterModel;
use super::simulator::TruePose;
use crate::measurement::Altitude;

pub(super) struct Altimeter {
    model: AltimeterModel,
    random: Random,
    bias_m: f64,
}

impl Altimeter {
    pub(super) fn new(model: AltimeterModel, seed: u64) -> Self {
        Self { model, random: Random::new(seed, Stream::Altimeter), bias_m: model.bias_m }
    }

    pub(super) fn read(&mut self, truth: &TruePose) -> Altitude {
        self.bias_m += self.random.normal(self.model.drift_m_sqrt_s / self.model.rate_hz.sqrt());
        let altitude_m = truth.position_m.z + self.bias_m + self.random.normal(self.model.sigma_m);
        Altitude { time_s: truth.time_s, altitude_m }
    }
}
