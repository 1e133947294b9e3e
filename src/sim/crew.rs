//! Lanes over a site. Where there are several vehicles, each mows a sector of its own.

use nalgebra::{Vector2, Vector3};

use super::Scenario;
use super::settings::Fields;
use crate::types::config::{ConfigError, Field};

const MAX_VEHICLES: usize = 16;
/// Between lanes, and between the top and the bottom of a climb, as shares of the radio's reach.
const LANE_SPACING: f64 = 0.7;
const CLIMB_LENGTH: f64 = 0.35;
/// Lanes of a given spacing are straight, and climb more gently.
const STRAIGHT_CLIMB_FACTOR: f64 = 2.0;
/// To each side, as a share of the spacing.
const WEAVE: f64 = 0.2;
const MAX_STEPS: f64 = 200.0;

/// Which of a fleet's vehicles a flight is of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Crew {
    /// Zero for a lone vehicle, whose route is left as it is.
    pub size: usize,
    /// From one.
    pub vehicle: usize,
}

impl Default for Crew {
    fn default() -> Self {
        Self { size: 0, vehicle: 1 }
    }
}

impl Crew {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        vec![
            ("vehicles", Field::count(&mut self.size, 0..=MAX_VEHICLES)),
            ("vehicle", Field::count(&mut self.vehicle, 1..=MAX_VEHICLES)),
        ]
    }

    /// The vehicles share the site of a seed, but not its noise.
    pub(super) fn own_seed(&self, seed: u64) -> u64 {
        seed ^ (self.vehicle as u64 - 1) << 48
    }
}

impl Scenario {
    /// Gives the vehicle its tag, its start and its lanes, except for those that are set.
    pub(super) fn take_sector(&mut self) -> Result<(), ConfigError> {
        let Crew { size, vehicle } = self.crew;
        if vehicle > size.max(1) {
            return Err(ConfigError::bad_value("vehicle", "must not be above `vehicles`"));
        }
        if size == 0 && self.flight.lane_spacing_m == 0.0 {
            return Ok(());
        }
        if self.random_kit {
            let key = if size == 0 { "flight.lane_spacing" } else { "vehicles" };
            return Err(ConfigError::bad_value(key, "needs `kit: fixed`"));
        }
        if self.layout.tags_m.is_empty() && size > 0 {
            self.layout.tags_m.insert(format!("T{vehicle}").into(), Vector3::zeros());
        }
        if self.flight.waypoints_m.is_empty() {
            self.flight.waypoints_m = self.sector_lanes_m();
        }
        if self.flight.start_m.is_none() {
            self.flight.start_m = Some(self.flight.waypoints_m[0]);
            self.flight.start_yaw_rad += (vehicle - 1) as f64;
        }
        Ok(())
    }

    /// The lowest corner of the sector, and its size. The sectors are as square as they can be.
    fn sector_m(&self) -> [Vector2<f64>; 2] {
        let (size, vehicle, area_m) =
            (self.crew.size.max(1), self.crew.vehicle, self.layout.area_m.xy());
        let size_m = |columns: usize| {
            area_m.component_div(&Vector2::new(columns as f64, (size / columns) as f64))
        };
        let divisors = (1..=size).filter(|columns| size.is_multiple_of(*columns));
        let columns = divisors.min_by(|a, b| size_m(*a).sum().total_cmp(&size_m(*b).sum()));
        let (columns, index) = (columns.unwrap_or(1), vehicle - 1);
        let cell = Vector2::new((index % columns) as f64, (index / columns) as f64);
        [cell.component_mul(&size_m(columns)) - area_m / 2.0, size_m(columns)]
    }

    /// They run along y, and climb and sink. Unless their spacing is given, they weave too, so that no
    /// stretch lies in one plane.
    fn sector_lanes_m(&self) -> Vec<Vector3<f64>> {
        let ([corner_m, size_m], [low_m, high_m]) = (self.sector_m(), self.flight_box_m());
        let count =
            |length_m: f64, step_m: f64| (length_m / step_m).ceil().clamp(2.0, MAX_STEPS) as usize;
        let (spacing_m, weave) = match self.flight.lane_spacing_m {
            0.0 => (LANE_SPACING * self.radio.max_m, WEAVE),
            spacing_m => (spacing_m, 0.0),
        };
        let climb_m =
            CLIMB_LENGTH * self.radio.max_m * if weave > 0.0 { 1.0 } else { STRAIGHT_CLIMB_FACTOR };
        let (lanes, steps) = (count(size_m.x, spacing_m), count(size_m.y, climb_m));
        let waypoint_m = |index: usize| {
            let (lane, step) = (index / steps, index % steps);
            let step = if lane.is_multiple_of(2) { step } else { steps - 1 - step };
            let weave = [-weave, -weave, weave, weave][index % 4];
            let across = (lane as f64 + 0.5 + weave) / lanes as f64;
            let along = (step as f64 + 0.5) / steps as f64;
            let height_m = if index.is_multiple_of(2) { low_m.z } else { high_m.z };
            (corner_m + size_m.component_mul(&Vector2::new(across, along))).push(height_m)
        };
        (0..lanes * steps).map(waypoint_m).collect()
    }
}
