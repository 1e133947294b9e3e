//! Heights with a drifting bias.

use nalgebra::Vector3;

use super::{ALTIMETER_BIAS, Gaussian, POSITION, Vehicle};
use crate::measurement::Altitude;
use crate::methods::{Outcome, Refusal};

const ALTITUDE_GATE_SIGMAS: f64 = 6.0;
/// This many refused in a row mean that the altimeter's bias has stepped.
const ALTITUDE_REFUSALS_TO_REBASE: u32 = 10;

impl Vehicle {
    /// An altitude as the bias state sees it. `None` before the first.
    pub(crate) fn above_datum_m(&self, altitude: &Altitude) -> Option<f64> {
        self.altitude_datum_m.map(|datum_m| altitude.altitude_m - datum_m)
    }

    pub(crate) fn altitude(&mut self, state: &mut Gaussian, altitude: &Altitude) -> Outcome {
        self.advance(state, altitude.time_s);
        let body = self.antenna(state, Vector3::zeros());
        let predicted_m = body.position_m.z + state.mean()[ALTIMETER_BIAS];
        let datum_m = *self.altitude_datum_m.get_or_insert(altitude.altitude_m - predicted_m);
        let innovation_m = altitude.altitude_m - datum_m - predicted_m;
        let row = [(POSITION + 2, 1.0), (ALTIMETER_BIAS, 1.0)];
        let noise_m2 = self.altimeter.sigma_m.powi(2) + body.extra_variance_m2;
        if innovation_m.powi(2)
            > ALTITUDE_GATE_SIGMAS.powi(2) * (state.variance_of(&row) + noise_m2)
        {
            self.altitude_refusals += 1;
            if self.altitude_refusals >= ALTITUDE_REFUSALS_TO_REBASE {
                self.altitude_datum_m = Some(datum_m + innovation_m);
                self.altitude_refusals = 0;
            }
            return Err(Refusal::Outlier);
        }
        self.altitude_refusals = 0;
        state.update(&row, innovation_m, noise_m2);
        Ok(())
    }
}
