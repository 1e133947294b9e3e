//! Gives an autopilot that has no origin the map's, which is where our positions count from.

use mavlink::MessageData;
use mavlink::dialects::common::{GPS_GLOBAL_ORIGIN_DATA, MavMessage};

use super::Firmware;
use super::messages::{self, Target};
use super::receiver::PER_DEGREE;
use crate::types::earth::{Geodetic, Georeference};

/// An origin cannot be mended later, so it must be known to this horizontal sigma.
const MAX_SIGMA_M: f64 = 3.0;
/// PX4 does not arm if it gets an origin before it has fused a pose. It would also replace one that it
/// has, so it is first asked for that this many times, a second apart.
const PX4_QUESTIONS: u32 = 3;
/// Origins that lie no further apart than this, beyond three sigmas, count as one.
const SAME_M: f64 = 1.0;

/// What is known of one autopilot's origin.
#[derive(Default)]
pub(super) struct Origin {
    /// Its altitude is not kept.
    theirs: Option<Geodetic>,
    questions: u32,
}

impl Origin {
    pub(super) fn note(&mut self, answer: &GPS_GLOBAL_ORIGIN_DATA) {
        let numbers = [answer.latitude, answer.longitude, 0].map(|it| f64::from(it) / PER_DEGREE);
        self.theirs = Some(Geodetic::at(numbers)).filter(|it| *it != Geodetic::default());
    }

    /// What to send in this second. `ours` has its altitude above the sea.
    pub(super) fn beat(
        &mut self,
        ours: &Georeference,
        firmware: Firmware,
        gets_pose: bool,
        target: Target,
    ) -> Option<MavMessage> {
        if self.theirs.is_some() || ours.origin_sigmas_m()[0] > MAX_SIGMA_M {
            return None;
        }
        if firmware == Firmware::Px4 {
            self.questions = if gets_pose { self.questions.saturating_add(1) } else { 0 };
            if self.questions <= PX4_QUESTIONS {
                return gets_pose.then(|| messages::request(GPS_GLOBAL_ORIGIN_DATA::ID, target));
            }
            self.questions = 0;
        }
        Some(messages::origin(&ours.origin, target))
    }

    /// Where the autopilot's clearly is another than ours.
    pub(super) fn warning(&self, ours: &Georeference, name: &str) -> Option<String> {
        let apart_m = self.theirs?.way_to_m(&Geodetic { altitude_m: 0.0, ..ours.origin }).norm();
        (apart_m > SAME_M + 3.0 * ours.origin_sigmas_m()[0]).then(|| {
            format!(
                "{name} has its origin {apart_m:.0} m from the map's, so its latitudes and longitudes \
                 are off by that: restart it, so that it can take the map's"
            )
        })
    }
}
