//! The estimator parameters of a scenario: its site and, if it is matched, what a careful user knows.

use std::collections::BTreeMap;

use nalgebra::Vector3;

use super::Scenario;
use crate::types::config::{Config, ConfigError, RangeSettings, Value, parameter_file};

/// A filter needs some noise to weigh by, even from a perfect sensor.
const LEAST_SIGMA_M: f64 = 0.001;
const LEAST_IMU_DENSITY: f64 = 1e-5;

impl Scenario {
    /// What the estimator is told.
    pub(crate) fn config(&self) -> Result<Config, ConfigError> {
        config_of(self.parameters(self.matched))
    }

    /// What the estimator would be told with `matched: true`.
    pub(crate) fn matched_config(&self) -> Result<Config, ConfigError> {
        config_of(self.parameters(true))
    }

    /// `config` as a ROS 2 parameter file.
    pub(crate) fn config_yaml(&self) -> String {
        parameter_file(&self.parameters(self.matched))
    }

    fn parameters(&self, matched: bool) -> BTreeMap<String, Value> {
        let mut fixed = self.site_parameters();
        if matched {
            fixed.extend(self.start_parameters().into_iter().chain(self.sensor_parameters()));
            fixed.extend(self.imu_parameters());
        }
        let fixed = fixed.into_iter().map(|(key, value)| (key.to_owned(), value));
        fixed.chain(self.node_parameters()).chain(self.parameters.clone()).collect()
    }

    fn site_parameters(&self) -> Vec<(&'static str, Value)> {
        let dimensions = if self.layout.planar { 2.0 } else { 3.0 };
        let mut parameters = vec![("dimensions", Value::Number(dimensions))];
        if self.radio.max_m > RangeSettings::default().max_m {
            parameters.push(("range.max", Value::Number(self.radio.max_m)));
        }
        if self.gnss.enabled && self.gnss.antenna_m != Vector3::zeros() {
            parameters.push(("gnss.position", point(self.gnss.antenna_m)));
        }
        if self.flight.follows_plan {
            parameters
                .extend(["plan.min", "plan.max"].into_iter().zip(self.flight_box_m().map(point)));
        }
        parameters
    }

    fn start_parameters(&self) -> Vec<(&'static str, Value)> {
        if self.faults.start_unknown {
            return Vec::new();
        }
        let yaw_rad = self.flight.start_yaw_rad + self.faults.start_error_rad;
        vec![
            ("start.position", point(self.start_m() + self.faults.start_error_m)),
            ("start.yaw", Value::Number(yaw_rad)),
        ]
    }

    fn sensor_parameters(&self) -> Vec<(&'static str, Value)> {
        let Self { radio, odometry, altimeter, .. } = self;
        let sigma_m = radio.sigma_m.hypot(radio.correlated_sigma_m).hypot(radio.multipath_sigma_m);
        let mut numbers = vec![("range.sigma", sigma_m.max(LEAST_SIGMA_M))];
        if radio.node_offset_sigma_m > 0.0 {
            numbers.push(("range.node_offset_sigma", radio.node_offset_sigma_m));
        }
        if odometry.enabled {
            numbers.push(("odometry.position_sigma", odometry.sigma_m_sqrt_s));
            numbers.push(("odometry.yaw_sigma", odometry.yaw_sigma_rad_sqrt_s));
        }
        if odometry.enabled {
            numbers.push(("odometry.vertical_sigma", odometry.vertical_sigma_m_sqrt_s()));
            let sigma_rad_s = 2.0 * odometry.yaw_rate_bias_rad_s.abs();
            numbers.push(("odometry.yaw_rate_bias_sigma", sigma_rad_s));
        }
        if odometry.enabled && odometry.scale != 1.0 {
            numbers.push(("odometry.scale_sigma", 2.0 * (odometry.scale - 1.0).abs()));
        }
        if altimeter.enabled {
            numbers.push(("altimeter.sigma", altimeter.sigma_m.max(LEAST_SIGMA_M)));
            numbers.push(("altimeter.drift", altimeter.drift_m_sqrt_s));
        }
        if self.gnss.enabled {
            numbers.push(("gnss.sigma", self.gnss.whole_sigma_m().max(LEAST_SIGMA_M)));
        }
        let calibrations = [
            ("scale", radio.scale != 1.0),
            ("node_offsets", radio.node_offset_sigma_m > 0.0),
            ("offset", radio.offset_m != 0.0),
        ];
        let needed = calibrations.into_iter().find(|(_, needed)| *needed);
        let has_more = radio.latency_s > 0.0
            || self.layout.tag_error_sigma_m > 0.0
            || (radio.scale != 1.0 && (radio.offset_m != 0.0 || radio.node_offset_sigma_m > 0.0));
        let calibrate = if has_more { "auto" } else { needed.map_or("none", |(name, _)| name) };
        let calibrate = Value::Text(calibrate.to_owned());
        let numbers = numbers.into_iter().map(|(key, number)| (key, Value::Number(number)));
        numbers.chain([("range.calibrate", calibrate)]).collect()
    }

    fn imu_parameters(&self) -> Vec<(&'static str, Value)> {
        let imu = &self.imu;
        if !imu.enabled {
            return Vec::new();
        }
        let [gyro, accelerometer] = [imu.gyro, imu.accelerometer]
            .map(|errors| Value::Number(errors.whole_density(imu.rate_hz).max(LEAST_IMU_DENSITY)));
        vec![
            ("imu.position", point(imu.position_m)),
            ("imu.rpy", point(imu.rpy_rad)),
            ("imu.gyro_sigma", gyro),
            ("imu.accelerometer_sigma", accelerometer),
        ]
    }

    fn node_parameters(&self) -> Vec<(String, Value)> {
        let layout = &self.layout;
        let mut anchors_m = self.anchors_m();
        self.faults.lie.surveyed(&mut anchors_m);
        let anchors =
            anchors_m.into_iter().map(|(id, place_m)| (format!("anchors.{id}"), point(place_m)));
        let tags = layout.tags_m.iter().map(|(id, arm_m)| (format!("tags.{id}"), point(*arm_m)));
        let bars = layout.bars.iter().map(|[first, second]| {
            let bar_m = layout.listed_beacons_m[first] - layout.listed_beacons_m[second];
            (format!("known_distances.{first}.{second}"), Value::Number(self.flatten(bar_m).norm()))
        });
        anchors.chain(tags).chain(bars).collect()
    }
}

fn config_of(parameters: BTreeMap<String, Value>) -> Result<Config, ConfigError> {
    let mut config = Config::default();
    for (key, value) in parameters {
        config.set_value(&key, &value)?;
    }
    Ok(config)
}

fn point(point_m: Vector3<f64>) -> Value {
    Value::List(point_m.iter().copied().map(Value::Number).collect())
}
