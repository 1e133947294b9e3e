//! Differences cannot tell a vehicle that stands on the floor from one high above the nodes.
//!
//! The floor shadows a landed tag from every low node, whose arrivals then all come late. That is just what a
//! height would do. Whole ranges show which it is, and so does a flight sideways.

use nalgebra::{Vector2, Vector3};

/// Nodes that span less height than this are shadowed alike.
const LEAST_SPAN_M: f64 = 1.0;
/// A vehicle that has come this far, horizontally, is in the air.
const FLOWN_M: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default)]
enum Level {
    #[default]
    AmongNodes,
    /// It seemed to rise above them at this place.
    Risen(Vector2<f64>),
    Flying,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Shadowing {
    /// Of the lowest and the highest given node, while the radio has given only differences.
    pub heights_m: Option<[f64; 2]>,
    level: Level,
}

impl Shadowing {
    /// The lowest node's height, if a place is above all the nodes and they could be shadowed unevenly.
    fn floor_under_m(&self, place_m: Vector3<f64>) -> Option<f64> {
        let [lowest_m, highest_m] = self.heights_m?;
        (highest_m - lowest_m > LEAST_SPAN_M && place_m.z > highest_m).then_some(lowest_m)
    }

    /// Takes the place that the differences fit best now.
    pub(super) fn follow(&mut self, place_m: Vector3<f64>) {
        self.level = match self.level {
            _ if self.floor_under_m(place_m).is_none() => Level::AmongNodes,
            Level::AmongNodes => Level::Risen(place_m.xy()),
            Level::Risen(first_m) if (place_m.xy() - first_m).norm() > FLOWN_M => Level::Flying,
            level => level,
        };
    }

    pub(super) fn is_suspected(&self) -> bool {
        matches!(self.level, Level::Risen(_))
    }

    /// How far below such a place the vehicle may really stand.
    pub(super) fn drop_m(&self, place_m: Vector3<f64>) -> Option<f64> {
        let floor_m =
            self.floor_under_m(place_m).filter(|_| !matches!(self.level, Level::Flying))?;
        Some(place_m.z - floor_m)
    }
}
