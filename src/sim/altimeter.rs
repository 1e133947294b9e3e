//! A barometric altimeter: white noise on a bias that walks, and dips in the propellers' wash.

use std::f64::consts::PI;

use super::random::{Random, Stream};
use super::sensor_settings::AltimeterModel;
use super::simulator::{Reading, TruePose};
use crate::types::measurement::{Altitude, Measurement};

pub(super) struct Altimeter {
    model: AltimeterModel,
    random: Random,
    bias_m: f64,
    dip_draws: Random,
    /// Of the present dip, or else of the next.
    dip_start_s: f64,
}

impl Altimeter {
    pub(super) fn new(model: AltimeterModel, seed: u64) -> Self {
        let mut dip_draws = Random::new(seed, Stream::AltimeterDips);
        Self {
            model,
            random: Random::new(seed, Stream::Altimeter),
            bias_m: model.bias_m,
            dip_start_s: dip_draws.exponential(model.dip_gap_s),
            dip_draws,
        }
    }

    pub(super) fn read(&mut self, truth: &TruePose) -> Reading {
        self.bias_m += self.random.normal(self.model.drift_m_sqrt_s / self.model.rate_hz.sqrt());
        let sound_m = truth.position_m.z + self.bias_m + self.random.normal(self.model.sigma_m);
        let dip_m = self.dip_m(truth.time_s);
        let altitude = Altitude { time_s: truth.time_s, altitude_m: sound_m - dip_m };
        Reading { measurement: Measurement::Altitude(altitude), truth: *truth, faulty: dip_m > 0.0 }
    }

    /// Half a sine wave during a dip, and zero between dips.
    fn dip_m(&mut self, time_s: f64) -> f64 {
        let AltimeterModel { dip_depth_m, dip_duration_s, dip_gap_s, .. } = self.model;
        if time_s >= self.dip_start_s + dip_duration_s {
            self.dip_start_s = time_s + self.dip_draws.exponential(dip_gap_s);
        }
        let progress = ((time_s - self.dip_start_s) / dip_duration_s).max(0.0);
        dip_depth_m * (PI * progress).sin()
    }
}
