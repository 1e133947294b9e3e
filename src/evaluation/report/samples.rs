//! An even sample of each input but the ranges, in bounded memory.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use crate::io::log::Thinned;
use crate::types::config::is_valid_id;
use crate::types::measurement::{
    Altitude, Fix, Imu, Measurement, NodeId, Odometry, RangeDifference,
};

const MAX_NODES: usize = 512;
/// Of one node.
const MAX_DIFFERENCES: usize = 600;
const MAX_FIXES: usize = 2000;
/// Of the odometry, the altimeter and the IMU: one in each period, until there are this many.
const PERIOD_S: f64 = 0.25;
const MAX_READINGS: usize = 1 << 15;

pub(super) struct Samples {
    /// By each of their two nodes.
    pub differences: BTreeMap<NodeId, Thinned<RangeDifference>>,
    pub fixes: Thinned<Fix>,
    pub odometry: Thinned<Odometry>,
    pub altitudes: Thinned<Altitude>,
    /// Each is the mean of a period, since a single reading is mostly vibration.
    pub imu: Thinned<Imu>,
    /// The stamps that began the present periods.
    odometry_s: f64,
    altitude_s: f64,
    imu_s: f64,
    /// Of the IMU's present period: the count, and the sums of both sensors.
    imu_sums: (f64, [Vector3<f64>; 2]),
}

impl Default for Samples {
    fn default() -> Self {
        Self {
            differences: BTreeMap::new(),
            fixes: Thinned::new(MAX_FIXES),
            odometry: Thinned::new(MAX_READINGS),
            altitudes: Thinned::new(MAX_READINGS),
            imu: Thinned::new(MAX_READINGS),
            odometry_s: f64::NAN,
            altitude_s: f64::NAN,
            imu_s: f64::NAN,
            imu_sums: Default::default(),
        }
    }
}

impl Samples {
    pub(super) fn add(&mut self, measurement: &Measurement) {
        match measurement {
            Measurement::Difference(it) => self.add_difference(it),
            Measurement::Fix(it) => self.fixes.offer(*it),
            Measurement::Odometry(it) if begins_period(&mut self.odometry_s, it.time_s) => {
                self.odometry.offer(*it)
            }
            Measurement::Altitude(it) if begins_period(&mut self.altitude_s, it.time_s) => {
                self.altitudes.offer(*it)
            }
            Measurement::Pressure(it) if begins_period(&mut self.altitude_s, it.time_s) => {
                self.altitudes.offer(Altitude { time_s: it.time_s, altitude_m: it.altitude_m() });
            }
            Measurement::Imu(it) => self.add_imu(it),
            _ => {}
        }
    }

    fn add_imu(&mut self, reading: &Imu) {
        let time_s = self.imu_s + PERIOD_S / 2.0;
        if begins_period(&mut self.imu_s, reading.time_s) && self.imu_sums.0 > 0.0 {
            let (count, sums) = std::mem::take(&mut self.imu_sums);
            let [angular_velocity_rad_s, acceleration_m_s2] = sums.map(|sum| sum / count);
            self.imu.offer(Imu { time_s, angular_velocity_rad_s, acceleration_m_s2 });
        }
        let (count, [rates, forces]) = &mut self.imu_sums;
        *count += 1.0;
        *rates += reading.angular_velocity_rad_s;
        *forces += reading.acceleration_m_s2;
    }

    fn add_difference(&mut self, difference: &RangeDifference) {
        for id in [&difference.a, &difference.b].into_iter().filter(|id| is_valid_id(id)) {
            if self.differences.len() < MAX_NODES || self.differences.contains_key(id) {
                let sample = self.differences.entry(id.clone());
                sample.or_insert_with(|| Thinned::new(MAX_DIFFERENCES)).offer(difference.clone());
            }
        }
    }
}

/// These stamps have not been judged, so a step either way counts.
fn begins_period(begun_s: &mut f64, time_s: f64) -> bool {
    let is_within = (time_s - *begun_s).abs() < PERIOD_S;
    if !is_within {
        *begun_s = time_s;
    }
    !is_within
}
