//! Turns GNSS fixes into metres east, north and up of one place, the datum.

use super::status::{Cause, rejection};
use crate::types::config::Config;
use crate::types::earth::Geodetic;
use crate::types::estimator::Coordinate;
use crate::types::measurement::Fix;

/// No site is wider than this.
const FURTHEST_M: f64 = 50_000.0;
/// A receiver's first fix may be anywhere, so the datum is one that the next has come this near to.
const CONFIRMED_M: f64 = 200.0;
/// Satellites are all above the horizon, which makes a height this much worse than a level axis.
const VERTICAL_FACTOR: f64 = 2.0;

#[derive(Clone, Debug)]
pub(super) struct Datum {
    pub place: Option<Geodetic>,
    last: Option<Fix>,
    sigma_m: f64,
}

impl Datum {
    pub(super) fn new(place: Option<Geodetic>, config: &Config) -> Self {
        Self { place, last: None, sigma_m: config.geodetic.sigma_m.unwrap_or(0.0) }
    }

    pub(super) fn coordinates(&mut self, fix: &Fix) -> Result<[Coordinate; 3], Cause> {
        let last = self.last.replace(*fix);
        if last.is_some_and(|it| it.time_s == fix.time_s) {
            return Err(rejection::STAMP_REPEATED);
        }
        let is_near = |it: &Geodetic| it.way_to_m(&fix.position).norm() < CONFIRMED_M;
        self.place = self.place.or(last.map(|it| it.position).filter(is_near));
        let way_m = self.place.ok_or(rejection::BEFORE_START)?.way_to_m(&fix.position);
        if way_m.norm() > FURTHEST_M {
            return Err(rejection::FIX_IMPLAUSIBLE);
        }
        let or = |stated_m: f64, other_m: f64| if stated_m > 0.0 { stated_m } else { other_m };
        let level_m = or(fix.horizontal_sigma_m, self.sigma_m);
        let sigmas_m = [level_m, level_m, or(fix.vertical_sigma_m, VERTICAL_FACTOR * level_m)];
        Ok([0, 1, 2].map(|axis| Coordinate {
            time_s: fix.time_s,
            axis,
            value_m: way_m[axis],
            stated_m2: sigmas_m[axis].powi(2),
        }))
    }
}
