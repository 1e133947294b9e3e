//! A survey as it is flown without a planner: lanes that climb and descend.

use nalgebra::Vector3;

use super::Scenario;

// Of two or three lanes with one to six slopes each, these finish `real_kit` soonest.
const LEAST_LANES: f64 = 3.0;
const SLOPES: usize = 4;
/// More than a battery lasts.
const PASSES: usize = 32;
/// Multiples of this, less their whole part, spread evenly and never repeat.
const GOLDEN: f64 = 0.618_033_988_749_895;

impl Scenario {
    /// Passes over the flight's box, each from its nearest corner. Every pass runs across the last one,
    /// and on lanes of its own, so that it meets new multipath. Every leg spans the box's height.
    pub(crate) fn lanes_m(&self) -> Vec<Vector3<f64>> {
        let [low_m, high_m] = self.flight_box_m();
        let size_m = high_m - low_m;
        // In shares of the box.
        let (mut place, mut height) =
            ((self.start_m() - low_m).xy().component_div(&size_m.xy()), 0.0);
        let mut waypoints_m = Vec::new();
        for pass in 0..PASSES {
            let (along, across) = (pass % 2, 1 - pass % 2);
            let lanes = (size_m[across] / self.radio.max_m + 1.0).ceil().clamp(LEAST_LANES, 1000.0);
            // From the box's edge, in the lanes' spacings.
            let inset = (0.5 + pass as f64 * GOLDEN).fract();
            let side = place[across].round();
            for lane in 0..lanes as usize {
                place[across] = (side - (lane as f64 + inset) / (lanes - 1.0 + 2.0 * inset)).abs();
                let end = place[along].round();
                for slope in 0..=SLOPES {
                    place[along] = (end - slope as f64 / SLOPES as f64).abs();
                    height = 1.0 - height;
                    waypoints_m.push(low_m + place.push(height).component_mul(&size_m));
                }
            }
        }
        waypoints_m
    }
}
