//! Gives measurements stamps that rise in the order of their arrival.
//!
//! The pipeline then holds nothing back, and a replay, which sorts by stamp, takes the same order.

use crate::types::measurement::{Altitude, Measurement};

/// Ten of the pipeline's microseconds.
const LEAST_STEP_S: f64 = 1e-5;
/// A measurement that is later than this would be too wrong under a newer stamp.
const MAX_LATENESS_S: f64 = 0.1;

#[derive(Default)]
pub(super) struct Sequence {
    newest_s: f64,
    /// The IMU's latest stamp, the step before it, and when it arrived.
    imu_s: Option<(f64, f64, f64)>,
    pub too_late: u64,
}

impl Sequence {
    /// Takes measurements that share a stamp. Pressures become altitudes, as a log holds them.
    pub(super) fn place(&mut self, together: Vec<Measurement>, now_s: f64) -> Vec<Measurement> {
        let Some(first) = together.first() else { return together };
        let mut time_s = first.time_s();
        if time_s < self.newest_s - MAX_LATENESS_S {
            self.too_late += together.len() as u64;
            return Vec::new();
        }
        if matches!(first, Measurement::Imu(_)) {
            let step_s = self.imu_s.map_or(0.0, |(last_s, ..)| time_s - last_s);
            self.imu_s = Some((time_s, step_s, now_s));
        } else if let Some((last_s, step_s, arrival_s)) = self.imu_s
            && now_s - arrival_s < MAX_LATENESS_S
        {
            // The IMU's spacing matters most, so it is the others that make room for its next reading.
            time_s = time_s.min(last_s + 0.9 * step_s);
        }
        self.newest_s = time_s.max(self.newest_s + LEAST_STEP_S);
        let placed = together.into_iter().map(|it| match it.restamped(self.newest_s) {
            Measurement::Pressure(it) => {
                Measurement::Altitude(Altitude { time_s: it.time_s, altitude_m: it.altitude_m() })
            }
            other => other,
        });
        placed.collect()
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::Vector3;
    use proptest::prelude::*;

    use super::*;
    use crate::types::measurement::Imu;

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(100))]

        #[test]
        fn stamps_rise_and_the_imu_keeps_its_own(
            imu_delay_s in 0.0..0.08,
            others in prop::collection::vec(prop::option::weighted(0.2, 0.0..0.03), 300),
        ) {
            let (mut sequence, mut last_s) = (Sequence::default(), 0.0);
            for (step, delay_s) in others.into_iter().enumerate() {
                let time_s = 1.7e9 + step as f64 * 0.005;
                let (now_s, zero) = (time_s + imu_delay_s, Vector3::zeros());
                let imu = Imu { time_s, angular_velocity_rad_s: zero, acceleration_m_s2: zero };
                let placed_s = sequence.place(vec![Measurement::Imu(imu)], now_s)[0].time_s();
                prop_assert!(placed_s == time_s && placed_s > last_s);
                last_s = placed_s;
                let Some(delay_s): Option<f64> = delay_s else { continue };
                let other = Altitude { time_s: now_s - delay_s, altitude_m: 0.0 };
                let placed_s = sequence.place(vec![Measurement::Altitude(other)], now_s)[0].time_s();
                prop_assert!(placed_s > last_s && (placed_s - other.time_s).abs() < MAX_LATENESS_S);
                last_s = placed_s;
            }
        }
    }
}
