//! Which flights an estimate comes from.

use std::sync::Arc;

use crate::types::config::Site;
use crate::types::estimate::{Beacon, Estimate};
use crate::types::measurement::Measurement;
use crate::types::memory::{Digest, FlightId, Memory, SavedMap};

/// A flight is named after this many ranges. Their noise makes the name unique, and any replay of
/// the flight finds the same one.
const NAMING_RANGES: u64 = 64;

#[derive(Clone, Debug, Default)]
pub(super) struct Lineage {
    loaded: Arc<SavedMap>,
    name: Digest,
    ranges: u64,
    first_stamp_s: f64,
    /// The solve of the whole log supersedes the filter's map of it.
    pub is_smoothed: bool,
    /// Anchors, odometry or an IMU have told left from right, for a method that does not say.
    is_handed: bool,
}

impl Lineage {
    pub(super) fn new(loaded: Arc<SavedMap>, site: &Site) -> Self {
        Self { loaded, is_handed: site.anchors_m.len() >= 3, ..Self::default() }
    }

    /// The measurement's own time counts from the flight's first.
    pub(super) fn note(&mut self, measurement: &Measurement, stamp_s: f64, is_used: bool) {
        match measurement {
            Measurement::Range(it) => self.hear([it.range_m, it.time_s], stamp_s),
            Measurement::Difference(it) => self.hear([it.difference_m, it.time_s], stamp_s),
            Measurement::Odometry(_) | Measurement::Imu(_) => self.is_handed |= is_used,
            _ => {}
        }
    }

    fn hear(&mut self, numbers: [f64; 2], stamp_s: f64) {
        if self.ranges == 0 {
            self.first_stamp_s = stamp_s;
        }
        if self.ranges < NAMING_RANGES {
            // Rounded, since a table, a bag and a driver keep different digits.
            for number in numbers {
                self.name.add(&((number * 1e3).round() as i64).to_le_bytes());
            }
        }
        self.ranges += 1;
    }

    /// With its first stamp. `None` until its name is final.
    pub(super) fn flight(&self) -> Option<(FlightId, f64)> {
        (self.ranges >= NAMING_RANGES).then_some((self.name.0, self.first_stamp_s))
    }

    /// Whether the loaded map was made from this very flight.
    pub(super) fn is_repeat(&self) -> bool {
        self.loaded.origin.flights.contains_key(&self.name.0)
    }

    /// The estimator has fused the loaded map with this flight, so its map supersedes that one.
    pub(super) fn saved_map(
        &self,
        Estimate { beacons, georeference, .. }: Estimate,
        memory: Memory,
        is_handed: Option<bool>,
    ) -> SavedMap {
        if self.is_repeat() {
            return self.loaded_with(beacons);
        }
        let mut origin = self.loaded.named_origin();
        // A loaded map sets the frame, so it alone says whether that is a mirror image.
        origin.is_handed |= is_handed.unwrap_or(self.is_handed) && origin.flights.is_empty();
        if self.ranges > 0 {
            origin.flights.insert(self.name.0, self.ranges + u64::from(self.is_smoothed));
        }
        SavedMap { beacons, memory, origin, georeference, pieces: Vec::new() }
    }

    /// The loaded map, and the beacons that it lacks.
    fn loaded_with(&self, mut beacons: Vec<Beacon>) -> SavedMap {
        let mut map = SavedMap::clone(&self.loaded);
        beacons.retain(|beacon| map.beacons.iter().all(|old| old.id != beacon.id));
        map.beacons.extend(beacons);
        map.beacons.sort_by(|a, b| a.id.cmp(&b.id));
        map
    }
}
