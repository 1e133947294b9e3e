//! Multipath that depends on the place: a smooth random field, made of plane waves.

use std::f64::consts::{SQRT_2, TAU};

use nalgebra::Vector3;

use super::random::Random;
use super::sensor_settings::RadioModel;

/// Enough for the sum to be close to Gaussian, and not to repeat across a site.
const WAVES: usize = 48;

struct Wave {
    wavenumber_rad_m: Vector3<f64>,
    phase_rad: f64,
}

/// One link's error. At two places `d` apart its correlation is exp(-(d / length)²).
pub(super) struct MultipathField {
    amplitude_m: f64,
    waves: Vec<Wave>,
}

impl MultipathField {
    pub(super) fn new(model: &RadioModel, random: &mut Random) -> Self {
        let count = if model.multipath_sigma_m > 0.0 { WAVES } else { 0 };
        // The wavenumbers are drawn from the correlation's Fourier transform.
        let waves = (0..count).map(|_| Wave {
            wavenumber_rad_m: random.normal_vector(SQRT_2 / model.multipath_length_m),
            phase_rad: random.between(0.0, TAU),
        });
        let amplitude_m = model.multipath_sigma_m * (2.0 / WAVES as f64).sqrt();
        Self { amplitude_m, waves: waves.collect() }
    }

    pub(super) fn error_m(&self, tag_m: &Vector3<f64>) -> f64 {
        let height = |wave: &Wave| (wave.wavenumber_rad_m.dot(tag_m) + wave.phase_rad).cos();
        self.amplitude_m * self.waves.iter().map(height).sum::<f64>()
    }
}
