//! Where a new beacon's modes go (§3.1).

use std::f64::consts::{PI, TAU};

use crate::types::config::{Config, Parameterization, Site};

/// A centre and a radius.
pub(super) const SPHERE_STATES: usize = 4;
/// A mode's spacing over its sigma: the paper's k_θ and k_φ.
pub(crate) const AZIMUTH_FACTOR: f64 = 1.7;
pub(crate) const ELEVATION_FACTOR: f64 = 2.5;
const MIN_AZIMUTHS: f64 = 4.0;
/// About the states that the largest sphere takes.
const MAX_PLANAR_AZIMUTHS: usize = 128;

/// Evenly spaced modes of one angle.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arc {
    pub count: usize,
    pub first_rad: f64,
    pub spacing_rad: f64,
    pub sigma_rad: f64,
}

impl Arc {
    /// Eqs. 11 and 13.
    pub(crate) fn circle(count: usize, factor: f64) -> Self {
        let spacing_rad = TAU / count as f64;
        Self { count, first_rad: spacing_rad - PI, spacing_rad, sigma_rad: spacing_rad / factor }
    }

    /// Eqs. 12 and 14, where the limits are the poles.
    pub(crate) fn between([low_rad, high_rad]: [f64; 2], count: usize, factor: f64) -> Self {
        let spacing_rad = (high_rad - low_rad) / count as f64;
        let first_rad = low_rad + spacing_rad / 2.0;
        Self { count, first_rad, spacing_rad, sigma_rad: spacing_rad / factor }
    }

    pub(crate) fn angles_rad(self) -> impl Iterator<Item = f64> + Clone {
        (0..self.count).map(move |mode| self.first_rad + mode as f64 * self.spacing_rad)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub azimuth: Arc,
    /// In a planar problem, one level mode with no variance.
    pub elevation: Arc,
}

impl Layout {
    /// For a first range with this sigma, taken at this height.
    pub(crate) fn new(height_m: f64, range_m: f64, sigma_m: f64, config: &Config) -> Self {
        let settings = &config.methods.mixture;
        let wanted = 2.0 * TAU * range_m.powi(2) * settings.density_per_m2;
        let most_azimuths = if config.site.planar {
            settings.max_hypotheses().min(MAX_PLANAR_AZIMUTHS) as f64
        } else {
            2.0 * (settings.max_hypotheses() as f64 / 2.0).sqrt().floor()
        };
        let azimuths = (2.0 * wanted).sqrt().ceil().max(MIN_AZIMUTHS).min(most_azimuths);
        let limits_rad = elevation_limits_rad(height_m, range_m, sigma_m, &config.site);
        let share = (limits_rad[1] - limits_rad[0]) / PI;
        let elevations = (share * azimuths / 2.0).ceil().max(1.0);
        Self {
            azimuth: Arc::circle(azimuths as usize, AZIMUTH_FACTOR),
            elevation: Arc::between(limits_rad, elevations as usize, ELEVATION_FACTOR),
        }
    }

    /// The states that a beacon takes (Table 1).
    pub(crate) fn states(&self, parameterization: Parameterization) -> usize {
        let (azimuths, elevations) = (self.azimuth.count, self.elevation.count);
        match parameterization {
            Parameterization::Reduced => SPHERE_STATES + azimuths + elevations,
            Parameterization::Spherical => SPHERE_STATES + 2 * azimuths * elevations,
            Parameterization::Cartesian => 3 * azimuths * elevations,
        }
    }
}

/// The band of the sphere that the beacons' height bounds allow.
pub(crate) fn elevation_limits_rad(
    height_m: f64,
    range_m: f64,
    sigma_m: f64,
    site: &Site,
) -> [f64; 2] {
    if site.planar {
        return [0.0; 2];
    }
    let low_m = site.beacon_min_height_m.unwrap_or(f64::NEG_INFINITY) - sigma_m;
    let high_m = site.beacon_max_height_m.unwrap_or(f64::INFINITY) + sigma_m;
    [low_m, high_m].map(|bound_m| ((bound_m - height_m) / range_m).clamp(-1.0, 1.0).asin())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(range_m: f64, config: &Config) -> (usize, usize) {
        let layout = Layout::new(2.0, range_m, 0.5, config);
        (layout.azimuth.count, layout.elevation.count)
    }

    #[test]
    fn counts_follow_the_range_up_to_the_cap() {
        let mut config = Config::default();
        // 4π · 5² · 0.18 = 56.5 hypotheses wanted.
        assert_eq!(counts(5.0, &config), (11, 6));
        assert_eq!(counts(0.1, &config), (4, 2));
        assert_eq!(counts(1e6, &config), (90, 45));
        config.site.planar = true;
        assert_eq!(counts(5.0, &config), (11, 1));
    }

    #[test]
    fn elevations_are_symmetric_unless_heights_are_bounded() {
        let mut config = Config::default();
        let angles = |config: &Config| Layout::new(2.0, 20.0, 0.5, config).elevation.angles_rad();
        assert!(angles(&config).sum::<f64>().abs() < 1e-12);
        config.site.beacon_min_height_m = Some(0.0);
        config.site.beacon_max_height_m = Some(6.0);
        assert!(angles(&config).all(|angle| (0.0..6.0).contains(&(2.0 + 20.0 * angle.sin()))));
    }
}
