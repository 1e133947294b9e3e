//! Checks that the odometry and the altimeter agree on which way is up.

const STEP_S: f64 = 2.0;
/// The odometry's squared climbs must add up to this before they prove anything.
const MIN_EVIDENCE_M2: f64 = 10.0;
/// Of the altitude's climbs against the odometry's, which should be one.
const MIN_SLOPE: f64 = 0.3;
/// A larger climb in one step is taken for a glitch.
const MAX_CLIMB_M: f64 = 10.0;

#[derive(Clone, Debug, Default)]
pub(super) struct ClimbCheck {
    odometry_m: f64,
    /// A time, and the odometry's height and the altitude then.
    mark: Option<(f64, f64, f64)>,
    odometry_squares_m2: f64,
    products_m2: f64,
}

impl ClimbCheck {
    pub(super) fn odometry(&mut self, climbed_m: f64) {
        self.odometry_m += climbed_m;
    }

    pub(super) fn altitude(&mut self, time_s: f64, altitude_m: f64) {
        if self.mark.is_some_and(|(mark_s, ..)| time_s - mark_s < STEP_S) {
            return;
        }
        let Some((_, from_odometry_m, from_altitude_m)) =
            self.mark.replace((time_s, self.odometry_m, altitude_m))
        else {
            return;
        };
        let climbs_m = [self.odometry_m - from_odometry_m, altitude_m - from_altitude_m];
        if climbs_m.iter().all(|climb_m| climb_m.abs() < MAX_CLIMB_M) {
            self.odometry_squares_m2 += climbs_m[0].powi(2);
            self.products_m2 += climbs_m[0] * climbs_m[1];
        }
    }

    pub(super) fn disagrees(&self) -> bool {
        self.odometry_squares_m2 > MIN_EVIDENCE_M2
            && self.products_m2 < MIN_SLOPE * self.odometry_squares_m2
    }
}
