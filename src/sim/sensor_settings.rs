//! A scenario's sensors and their faults: keys, checks and defaults.

use nalgebra::Vector3;

use super::lie::Lie;
use super::settings::{Fields, Interval, node_id, optional, positive_up_to};
use crate::types::config::{Field, Value};
use crate::types::measurement::NodeId;

pub(super) const MAX_RATE_HZ: f64 = 10_000.0;
/// The simulator keeps this much of the flight.
const MAX_LATENCY_S: f64 = 10.0;

pub(super) fn latency(setting: &mut f64) -> Field<'_> {
    Field::with(setting, |value| match value.non_negative()? {
        number if number <= MAX_LATENCY_S => Ok(number),
        number => Err(format!("the limit is {MAX_LATENCY_S}, found {number}")),
    })
}

fn share(setting: &mut f64) -> Field<'_> {
    Field::with(setting, |value| match value.number()? {
        number if (0.0..=1.0).contains(&number) => Ok(number),
        number => Err(format!("expected a share from 0 to 1, found {number}")),
    })
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RadioModel {
    /// Whether there are two-way ranges. The errors are those of differences too.
    pub enabled: bool,
    pub rate_hz: f64,
    pub inter_node_rate_hz: f64,
    pub inter_node_share: f64,
    pub sigma_m: f64,
    pub reports_variance: bool,
    pub max_m: f64,
    pub dropout_share: f64,
    pub outlier_share: f64,
    pub outlier_size_m: Interval,
    pub burst_share: f64,
    pub scale: f64,
    pub offset_m: f64,
    pub node_offset_sigma_m: f64,
    pub correlated_sigma_m: f64,
    pub correlation_time_s: f64,
    /// A range is that of this long before its stamp.
    pub latency_s: f64,
    pub multipath_sigma_m: f64,
    /// The distance at which the multipath's correlation falls to 1/e.
    pub multipath_length_m: f64,
}

impl Default for RadioModel {
    fn default() -> Self {
        Self {
            enabled: true,
            rate_hz: 70.0,
            inter_node_rate_hz: 0.1,
            inter_node_share: 0.3,
            sigma_m: 0.5,
            reports_variance: false,
            max_m: 60.0,
            dropout_share: 0.02,
            outlier_share: 0.01,
            burst_share: 0.0,
            outlier_size_m: Interval { from: 2.0, to: 15.0 },
            scale: 1.0,
            offset_m: 0.0,
            node_offset_sigma_m: 0.0,
            correlated_sigma_m: 0.0,
            correlation_time_s: 2.0,
            latency_s: 0.0,
            multipath_sigma_m: 0.0,
            multipath_length_m: 1.0,
        }
    }
}

impl RadioModel {
    /// White noise, correlated error and multipath together.
    pub(super) fn variance_m2(&self) -> f64 {
        self.sigma_m.powi(2) + self.correlated_sigma_m.powi(2) + self.multipath_sigma_m.powi(2)
    }

    pub(super) fn fields(&mut self) -> Fields<'_> {
        vec![
            ("range.enabled", Field::flag(&mut self.enabled)),
            ("range.rate", positive_up_to(&mut self.rate_hz, MAX_RATE_HZ)),
            ("range.inter_node_rate", Field::non_negative(&mut self.inter_node_rate_hz)),
            ("range.inter_node_share", share(&mut self.inter_node_share)),
            ("range.sigma", Field::non_negative(&mut self.sigma_m)),
            ("range.report_variance", Field::flag(&mut self.reports_variance)),
            ("range.max", Field::positive(&mut self.max_m)),
            ("range.dropouts", share(&mut self.dropout_share)),
            ("range.outliers", share(&mut self.outlier_share)),
            ("range.bursts", share(&mut self.burst_share)),
            ("range.outlier_size", Field::with(&mut self.outlier_size_m, Interval::parse)),
            ("range.scale", Field::positive(&mut self.scale)),
            ("range.offset", Field::with(&mut self.offset_m, Value::number)),
            ("range.node_offset_sigma", Field::non_negative(&mut self.node_offset_sigma_m)),
            ("range.correlated_sigma", Field::non_negative(&mut self.correlated_sigma_m)),
            ("range.correlation_time", Field::positive(&mut self.correlation_time_s)),
            ("range.latency", latency(&mut self.latency_s)),
            ("range.multipath_sigma", Field::non_negative(&mut self.multipath_sigma_m)),
            ("range.multipath_length", Field::positive(&mut self.multipath_length_m)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OdometryModel {
    pub enabled: bool,
    pub rate_hz: f64,
    pub sigma_m_sqrt_s: f64,
    /// `None` makes it the same as the horizontal one.
    pub(super) own_vertical_sigma_m_sqrt_s: Option<f64>,
    /// Horizontal motion reads this many times its true length.
    pub scale: f64,
    pub yaw_sigma_rad_sqrt_s: f64,
    pub yaw_rate_bias_rad_s: f64,
}

impl Default for OdometryModel {
    fn default() -> Self {
        Self {
            enabled: true,
            rate_hz: 30.0,
            sigma_m_sqrt_s: 0.05,
            own_vertical_sigma_m_sqrt_s: None,
            scale: 1.0,
            yaw_sigma_rad_sqrt_s: 0.005,
            yaw_rate_bias_rad_s: 0.0,
        }
    }
}

impl OdometryModel {
    pub(crate) fn vertical_sigma_m_sqrt_s(&self) -> f64 {
        self.own_vertical_sigma_m_sqrt_s.unwrap_or(self.sigma_m_sqrt_s)
    }

    pub(super) fn fields(&mut self) -> Fields<'_> {
        let sigma = |value: &Value| value.non_negative().map(Some);
        vec![
            ("odometry.enabled", Field::flag(&mut self.enabled)),
            ("odometry.rate", positive_up_to(&mut self.rate_hz, MAX_RATE_HZ)),
            ("odometry.position_sigma", Field::non_negative(&mut self.sigma_m_sqrt_s)),
            ("odometry.vertical_sigma", Field::with(&mut self.own_vertical_sigma_m_sqrt_s, sigma)),
            ("odometry.scale", Field::positive(&mut self.scale)),
            ("odometry.yaw_sigma", Field::non_negative(&mut self.yaw_sigma_rad_sqrt_s)),
            ("odometry.yaw_rate_bias", Field::with(&mut self.yaw_rate_bias_rad_s, Value::number)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AltimeterModel {
    pub enabled: bool,
    pub rate_hz: f64,
    pub sigma_m: f64,
    pub drift_m_sqrt_s: f64,
    pub bias_m: f64,
    pub dip_depth_m: f64,
    pub dip_duration_s: f64,
    /// The mean time from the end of one dip to the start of the next.
    pub dip_gap_s: f64,
}

impl Default for AltimeterModel {
    fn default() -> Self {
        Self {
            enabled: true,
            rate_hz: 20.0,
            sigma_m: 0.02,
            drift_m_sqrt_s: 0.01,
            bias_m: 35.0,
            dip_depth_m: 0.0,
            dip_duration_s: 2.0,
            dip_gap_s: 30.0,
        }
    }
}

impl AltimeterModel {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        vec![
            ("altimeter.enabled", Field::flag(&mut self.enabled)),
            ("altimeter.rate", positive_up_to(&mut self.rate_hz, MAX_RATE_HZ)),
            ("altimeter.sigma", Field::non_negative(&mut self.sigma_m)),
            ("altimeter.drift", Field::non_negative(&mut self.drift_m_sqrt_s)),
            ("altimeter.bias", Field::with(&mut self.bias_m, Value::number)),
            ("altimeter.dip_depth", Field::non_negative(&mut self.dip_depth_m)),
            ("altimeter.dip_duration", Field::positive(&mut self.dip_duration_s)),
            ("altimeter.dip_gap", Field::positive(&mut self.dip_gap_s)),
        ]
    }
}

/// Of a gyroscope, in rad/s, or of an accelerometer, in m/s². Each is along every axis.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct InertialErrors {
    /// White noise, in that unit times √s.
    pub noise_density: f64,
    /// At the start, along the IMU's axes.
    pub bias: Vector3<f64>,
    /// The bias's random walk, in that unit per √s.
    pub drift_density: f64,
    /// The root mean square, while the rotors turn.
    pub vibration: f64,
}

impl InertialErrors {
    /// The noise density with the vibration counted as white.
    pub(super) fn whole_density(&self, rate_hz: f64) -> f64 {
        self.noise_density.hypot(self.vibration / rate_hz.sqrt())
    }

    fn fields(&mut self, [noise, bias, drift, vibration]: [&'static str; 4]) -> Fields<'_> {
        vec![
            (noise, Field::non_negative(&mut self.noise_density)),
            (bias, Field::with(&mut self.bias, Value::point)),
            (drift, Field::non_negative(&mut self.drift_density)),
            (vibration, Field::non_negative(&mut self.vibration)),
        ]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ImuModel {
    pub enabled: bool,
    pub rate_hz: f64,
    pub position_m: Vector3<f64>,
    pub rpy_rad: Vector3<f64>,
    pub gyro: InertialErrors,
    pub accelerometer: InertialErrors,
    /// A reading is that of this long before its stamp.
    pub latency_s: f64,
    pub gap_duration_s: f64,
    /// The mean time from the end of one gap to the start of the next.
    pub gap_spacing_s: f64,
}

impl Default for ImuModel {
    fn default() -> Self {
        Self {
            enabled: false,
            rate_hz: 100.0,
            position_m: Vector3::zeros(),
            rpy_rad: Vector3::zeros(),
            gyro: InertialErrors { noise_density: 0.001, ..InertialErrors::default() },
            accelerometer: InertialErrors { noise_density: 0.01, ..InertialErrors::default() },
            latency_s: 0.0,
            gap_duration_s: 0.0,
            gap_spacing_s: 20.0,
        }
    }
}

impl ImuModel {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        let mut fields = vec![
            ("imu.enabled", Field::flag(&mut self.enabled)),
            ("imu.rate", positive_up_to(&mut self.rate_hz, MAX_RATE_HZ)),
            ("imu.position", Field::with(&mut self.position_m, Value::point)),
            ("imu.rpy", Field::with(&mut self.rpy_rad, Value::angles_rad)),
            ("imu.latency", latency(&mut self.latency_s)),
            ("imu.gap_duration", Field::non_negative(&mut self.gap_duration_s)),
            ("imu.gap_spacing", Field::positive(&mut self.gap_spacing_s)),
        ];
        fields.extend(self.gyro.fields([
            "imu.gyro_sigma",
            "imu.gyro_bias",
            "imu.gyro_drift",
            "imu.gyro_vibration",
        ]));
        fields.extend(self.accelerometer.fields([
            "imu.accelerometer_sigma",
            "imu.accelerometer_bias",
            "imu.accelerometer_drift",
            "imu.accelerometer_vibration",
        ]));
        fields
    }
}

/// What goes wrong. A fault with no time, or an empty interval, never happens.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Faults {
    pub bad_first_ranges: usize,
    pub blackout_s: Interval,
    pub nlos_s: Interval,
    pub nlos_node: NodeId,
    pub nlos_bias_m: f64,
    pub imu_stop_s: Interval,
    pub gnss_stop_s: Interval,
    pub gnss_jump_s: Interval,
    /// East, north and up.
    pub gnss_jump_m: Vector3<f64>,
    pub odometry_stop_s: Interval,
    pub odometry_jump_s: Option<f64>,
    pub odometry_jump_m: Vector3<f64>,
    pub odometry_jump_rad: f64,
    pub odometry_restart_s: Option<f64>,
    pub move_s: Option<f64>,
    pub moved_node: NodeId,
    pub move_m: Vector3<f64>,
    pub start_unknown: bool,
    pub start_error_m: Vector3<f64>,
    pub start_error_rad: f64,
    pub lie: Lie,
}

impl Default for Faults {
    fn default() -> Self {
        Self {
            bad_first_ranges: 0,
            blackout_s: Interval::default(),
            nlos_s: Interval::default(),
            nlos_node: "B1".into(),
            nlos_bias_m: 3.0,
            imu_stop_s: Interval::default(),
            gnss_stop_s: Interval::default(),
            gnss_jump_s: Interval::default(),
            gnss_jump_m: Vector3::new(16.0, -12.0, 0.0),
            odometry_stop_s: Interval::default(),
            odometry_jump_s: None,
            odometry_jump_m: Vector3::new(5.0, -3.0, 1.0),
            odometry_jump_rad: 0.0,
            odometry_restart_s: None,
            move_s: None,
            moved_node: "B1".into(),
            move_m: Vector3::new(4.0, 3.0, 0.0),
            start_unknown: false,
            start_error_m: Vector3::zeros(),
            start_error_rad: 0.0,
            lie: Lie::default(),
        }
    }
}

impl Faults {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        let mut fields = vec![
            ("faults.bad_first_ranges", Field::count(&mut self.bad_first_ranges, 0..=1000)),
            ("faults.blackout", Field::with(&mut self.blackout_s, Interval::parse)),
            ("faults.nlos.during", Field::with(&mut self.nlos_s, Interval::parse)),
            ("faults.nlos.node", Field::with(&mut self.nlos_node, node_id)),
            ("faults.nlos.bias", Field::with(&mut self.nlos_bias_m, Value::number)),
            ("faults.imu_stop", Field::with(&mut self.imu_stop_s, Interval::parse)),
            ("faults.gnss_stop", Field::with(&mut self.gnss_stop_s, Interval::parse)),
            ("faults.gnss_jump.during", Field::with(&mut self.gnss_jump_s, Interval::parse)),
            ("faults.gnss_jump.by", Field::with(&mut self.gnss_jump_m, Value::point)),
            ("faults.odometry_stop", Field::with(&mut self.odometry_stop_s, Interval::parse)),
            ("faults.odometry_jump.time", optional(&mut self.odometry_jump_s)),
            ("faults.odometry_jump.by", Field::with(&mut self.odometry_jump_m, Value::point)),
            ("faults.odometry_jump.yaw", Field::with(&mut self.odometry_jump_rad, Value::number)),
            ("faults.odometry_restart", optional(&mut self.odometry_restart_s)),
            ("faults.moved_beacon.time", optional(&mut self.move_s)),
            ("faults.moved_beacon.node", Field::with(&mut self.moved_node, node_id)),
            ("faults.moved_beacon.by", Field::with(&mut self.move_m, Value::point)),
            ("faults.start.unknown", Field::flag(&mut self.start_unknown)),
            ("faults.start.position_error", Field::with(&mut self.start_error_m, Value::point)),
            ("faults.start.yaw_error", Field::with(&mut self.start_error_rad, Value::number)),
        ];
        fields.extend(self.lie.fields());
        fields
    }
}
