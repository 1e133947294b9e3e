//! `kit: random`: a site and sensor errors drawn for each seed, within what real kit does.

use std::f64::consts::PI;

use nalgebra::Vector3;

use super::Scenario;
use super::random::{Random, Stream};
use super::settings::Interval;

/// Gives a number from 0 to 1 at each call.
pub(super) struct Draws<'a>(&'a mut dyn FnMut() -> f64);

impl Draws<'_> {
    pub(super) fn even(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * (self.0)()
    }

    pub(super) fn logarithmic(&mut self, low: f64, high: f64) -> f64 {
        self.even(low.ln(), high.ln()).exp()
    }

    pub(super) fn index(&mut self, count: usize) -> usize {
        (self.even(0.0, count as f64) as usize).min(count.saturating_sub(1))
    }

    pub(super) fn each_axis(&mut self, largest: f64) -> Vector3<f64> {
        Vector3::from_fn(|_, _| self.even(-largest, largest))
    }

    fn sign(&mut self) -> f64 {
        [-1.0, 1.0][self.index(2)]
    }
}

/// Assigns each value unless its key was given. It is drawn anyway, so the others stay the same.
macro_rules! unless_given {
    ($scenario:ident: $($key:literal => $($field:ident).+ = $value:expr,)*) => {$(
        let value = $value;
        if !$scenario.given_keys.contains($key) {
            $scenario.$($field).+ = value;
        }
    )*};
}
pub(super) use unless_given;

impl Scenario {
    /// The scenario that this seed flies. Only a random kit makes it differ from `self`.
    pub(crate) fn drawn(&self, seed: u64) -> Self {
        let mut random = Random::new(seed, Stream::Kit);
        self.drawn_by(&mut || random.between(0.0, 1.0))
    }

    /// The smallest site with the fewest beacons, and the largest with the most.
    pub(super) fn extreme_draws(&self) -> [Self; 2] {
        [0.0, 1.0].map(|end| self.drawn_by(&mut || end))
    }

    fn drawn_by(&self, fraction: &mut dyn FnMut() -> f64) -> Self {
        let mut scenario = self.clone();
        if self.random_kit {
            let mut draws = Draws(fraction);
            let fault =
                (!self.mishaps.is_empty()).then(|| scenario.draw_fault_and_sensors(&mut draws));
            scenario.draw_site(&mut draws);
            scenario.draw_start(&mut draws);
            scenario.draw_sensors(&mut draws);
            match fault {
                Some(fault) => scenario.draw_fault(fault, &mut draws),
                None => scenario.draw_blocking(&mut draws),
            }
            // Drawn either way, so that an IMU leaves the other draws as they were.
            let unused = (!scenario.imu.enabled).then_some(scenario.imu);
            scenario.draw_imu(&mut draws);
            scenario.imu = unused.unwrap_or(scenario.imu);
            // Half of the sites are open, and the others are cluttered halls.
            unless_given! { scenario: "range.bursts" => radio.burst_share = draws.even(-0.2, 0.2).max(0.0), }
            if scenario.gnss.enabled {
                unless_given! { scenario: "earth.yaw" => gnss.yaw_rad = draws.even(-PI, PI), }
            }
            (scenario.random_kit, scenario.mishaps) = (false, Vec::new());
            scenario.given_keys.clear();
        }
        scenario
    }

    /// The height and the speed are in the proportions of `field` and `testbed`.
    fn draw_site(&mut self, draws: &mut Draws) {
        let width_m = draws.even(8.0, 40.0);
        let height_m = (width_m / 3.0).clamp(3.0, 10.0);
        unless_given! { self:
            "area" => layout.area_m = Vector3::new(width_m, width_m, height_m),
            "flight.speed" => flight.speed_m_s = (self.layout.area_m.xy().max() / 15.0).clamp(0.5, 3.0),
            "beacons.count" => layout.beacon_count = 6 + draws.index(5),
        }
    }

    /// With no anchors an estimator starts its map frame at the vehicle, which is then the true one.
    fn draw_start(&mut self, draws: &mut Draws) {
        let [low_m, high_m] = self.flight_box_m();
        let [x_m, y_m] = [0, 1].map(|axis| draws.even(low_m[axis], high_m[axis]) / 2.0);
        let anywhere = (Vector3::new(x_m, y_m, self.start_m().z), draws.even(-PI, PI));
        let (start_m, yaw_rad) =
            if self.anchors_m().is_empty() { (Vector3::zeros(), 0.0) } else { anywhere };
        unless_given! { self:
            "start.position" => flight.start_m = Some(start_m),
            "start.yaw" => flight.start_yaw_rad = yaw_rad,
        }
    }

    fn draw_sensors(&mut self, draws: &mut Draws) {
        unless_given! { self:
            "range.sigma" => radio.sigma_m = draws.logarithmic(0.03, 0.3),
            "range.offset" => radio.offset_m = draws.even(-0.7, 0.7),
            "range.node_offset_sigma" => radio.node_offset_sigma_m = draws.even(0.0, 0.1),
            "range.scale" => radio.scale = draws.even(0.99, 1.01),
            "range.latency" => radio.latency_s = draws.even(0.0, 0.05),
            "range.multipath_sigma" => radio.multipath_sigma_m = draws.logarithmic(0.02, 0.15),
            "range.multipath_length" => radio.multipath_length_m = draws.logarithmic(0.5, 3.0),
            "tags.error_sigma" => layout.tag_error_sigma_m = draws.even(0.01, 0.03),
            "odometry.position_sigma" => odometry.sigma_m_sqrt_s = draws.logarithmic(0.002, 0.1),
            "odometry.vertical_sigma" => odometry.own_vertical_sigma_m_sqrt_s = Some(draws.logarithmic(0.002, 0.1)),
            "odometry.yaw_sigma" => odometry.yaw_sigma_rad_sqrt_s = draws.logarithmic(0.0002, 0.03),
            "odometry.scale" => odometry.scale = draws.even(0.99, 1.01),
            "odometry.yaw_rate_bias" => odometry.yaw_rate_bias_rad_s = draws.sign() * draws.logarithmic(0.001, 0.03),
            "altimeter.sigma" => altimeter.sigma_m = draws.logarithmic(0.05, 0.3),
            "altimeter.drift" => altimeter.drift_m_sqrt_s = draws.logarithmic(0.003, 0.03),
        }
    }

    fn draw_imu(&mut self, draws: &mut Draws) {
        unless_given! { self:
            "imu.rate" => imu.rate_hz = draws.logarithmic(19.0, 400.0).round(),
            "imu.rpy" => imu.rpy_rad = Vector3::x() * [0.0, PI][draws.index(2)],
            "imu.latency" => imu.latency_s = draws.even(0.0, 0.04),
            "imu.gap_duration" => imu.gap_duration_s = draws.logarithmic(0.02, 0.5),
            "imu.gyro_sigma" => imu.gyro.noise_density = draws.logarithmic(0.0002, 0.003),
            "imu.gyro_bias" => imu.gyro.bias = draws.each_axis(0.01),
            "imu.gyro_drift" => imu.gyro.drift_density = draws.logarithmic(1e-5, 1e-4),
            "imu.gyro_vibration" => imu.gyro.vibration = draws.logarithmic(0.002, 0.03),
            "imu.accelerometer_sigma" => imu.accelerometer.noise_density = draws.logarithmic(0.002, 0.03),
            "imu.accelerometer_bias" => imu.accelerometer.bias = draws.each_axis(0.5),
            "imu.accelerometer_drift" => imu.accelerometer.drift_density = draws.logarithmic(2e-4, 2e-3),
            "imu.accelerometer_vibration" => imu.accelerometer.vibration = draws.logarithmic(0.03, 0.5),
        }
    }

    pub(super) fn draw_blocking(&mut self, draws: &mut Draws) {
        let anchors = self.anchors_m().into_iter().map(|(id, _)| id);
        let nodes: Vec<_> = anchors.chain(self.beacon_ids()).collect();
        // It clears within the flight, and leaves at least half of a short one unblocked.
        let length_s = draws.even(5.0, 60.0).min(self.duration_s / 2.0);
        let from_s = draws.even(0.0, self.duration_s - length_s);
        unless_given! { self:
            "faults.nlos.during" => faults.nlos_s = Interval { from: from_s, to: from_s + length_s },
            "faults.nlos.node" => faults.nlos_node = nodes.get(draws.index(nodes.len())).cloned().unwrap_or_default(),
            "faults.nlos.bias" => faults.nlos_bias_m = draws.logarithmic(0.3, 3.0),
        }
    }
}
