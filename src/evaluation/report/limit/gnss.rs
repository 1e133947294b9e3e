//! The limit's GNSS receiver, and its map's place on the Earth.

use nalgebra::{Matrix4, Vector3};

use super::{LEAST_VARIANCE_M2, Oracle, WIDE_VARIANCE_M2};
use crate::estimation::models::Observation;
use crate::estimation::state::Key;
use crate::math::rotation::UNKNOWN_YAW_VARIANCE_RAD2;
use crate::sim::{GnssModel, TruePose};
use crate::types::config::Config;
use crate::types::earth::{EnuFrame, Georeference};
use crate::types::measurement::Fix;

const LATENCY_SIGMA_S: f64 = 0.2;

/// The fixes count from the site's true origin, so of the place only the yaw is not truly zero.
pub(super) struct Receiver<'a> {
    model: &'a GnssModel,
    antenna: usize,
    /// Whether the settings say where the map lies.
    is_placed: bool,
    /// The wander along each axis.
    wander: [Key; 3],
    last_s: Option<f64>,
}

impl<'a> Receiver<'a> {
    pub(super) fn new(oracle: &mut Oracle, model: &'a GnssModel, config: &Config) -> Self {
        let (site, antenna) = (&config.site, config.site.tag_ids().count());
        let is_placed = config.geodetic.origin().is_some() && !site.anchors_m.is_empty();
        oracle.truth.set(Key::Tag(antenna), site.flatten(model.antenna_m));
        oracle.truth.set(Key::MapYaw, Vector3::x() * model.yaw_rad);
        let wander = [(); 3].map(|()| oracle.shared_error());
        Self { model, antenna, is_placed, wander, last_s: None }
    }

    fn start(&self, oracle: &mut Oracle) {
        oracle.add(Key::FixLatency, LATENCY_SIGMA_S * f64::from(self.model.latency_s > 0.0));
        let priors = [
            (Key::PivotEastNorth, WIDE_VARIANCE_M2),
            (Key::PivotUp, WIDE_VARIANCE_M2),
            (Key::MapYaw, UNKNOWN_YAW_VARIANCE_RAD2),
        ];
        for (key, variance) in priors.into_iter().filter(|_| !self.is_placed) {
            oracle.add(key, 1.0);
            oracle.reset(key, variance);
        }
    }

    pub(super) fn fix(&mut self, oracle: &mut Oracle, fix: &Fix, vehicle: &TruePose) {
        let (model, last_s) = (self.model, self.last_s.replace(fix.time_s));
        if last_s.is_none() {
            self.start(oracle);
        }
        let kept = last_s.map_or(0.0, |last_s| ((last_s - fix.time_s) / model.wander_time_s).exp());
        let way_m = model.origin.way_to_m(&fix.position);
        for (axis, key) in self.wander.into_iter().enumerate() {
            let [wander_m2, white_m2] =
                [model.wander_m, model.sigma_m].map(|it| (it * model.factors()[axis]).powi(2));
            oracle.wander(key, kept, wander_m2);
            let factor = oracle.factor(Observation::Fix { antenna: self.antenna, axis }, vehicle);
            oracle.update_sharing(
                &factor,
                [(key, 1.0)],
                way_m[axis],
                white_m2.max(LEAST_VARIANCE_M2),
            );
        }
    }

    /// `None` until there has been a fix.
    pub(super) fn georeference(&self, oracle: &Oracle) -> Option<Georeference> {
        self.last_s?;
        let numbers = [
            (Key::PivotEastNorth, 0),
            (Key::PivotEastNorth, 1),
            (Key::PivotUp, 0),
            (Key::MapYaw, 0),
        ];
        let [east_m, north_m, up_m, turn_rad] =
            numbers.map(|(key, index)| oracle.errors.values.get(key)[index]);
        let covariance = Matrix4::from_fn(|row, column| {
            let [(first, row), (second, column)] = [numbers[row], numbers[column]];
            oracle.errors.covariance_between(first, second)[(row, column)]
        });
        let (origin_m, yaw_rad) =
            (Vector3::new(east_m, north_m, up_m), self.model.yaw_rad + turn_rad);
        Some(EnuFrame { origin_m, yaw_rad, covariance }.on_earth(&self.model.origin))
    }
}
