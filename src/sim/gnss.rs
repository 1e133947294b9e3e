//! A GNSS receiver: white noise on an error that wanders, and jumps near walls.

use nalgebra::{Matrix4, Vector3};

use super::Scenario;
use super::random::{Random, Stream};
use super::sensor_settings::{MAX_RATE_HZ, latency};
use super::settings::{Fields, Interval, positive_up_to};
use super::simulator::{Reading, TruePose};
use crate::types::config::{Field, Value};
use crate::types::earth::{Geodetic, Georeference};
use crate::types::measurement::{Fix, Measurement};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GnssModel {
    pub enabled: bool,
    pub rate_hz: f64,
    /// The white noise and the wander, along each level axis.
    pub sigma_m: f64,
    pub wander_m: f64,
    pub wander_time_s: f64,
    /// Both are this many times larger in height.
    pub vertical_factor: f64,
    pub reports_sigma: bool,
    /// A fix is that of this long before its stamp.
    pub latency_s: f64,
    pub antenna_m: Vector3<f64>,
    /// Where the site truly lies.
    pub origin: Geodetic,
    pub yaw_rad: f64,
}

impl Default for GnssModel {
    fn default() -> Self {
        Self {
            enabled: false,
            rate_hz: 5.0,
            sigma_m: 0.05,
            wander_m: 0.6,
            wander_time_s: 30.0,
            vertical_factor: 2.0,
            reports_sigma: true,
            latency_s: 0.0,
            antenna_m: Vector3::zeros(),
            origin: Geodetic { latitude_deg: 47.0, longitude_deg: 8.0, altitude_m: 500.0 },
            yaw_rad: 0.7,
        }
    }
}

impl GnssModel {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        vec![
            ("gnss.enabled", Field::flag(&mut self.enabled)),
            ("gnss.rate", positive_up_to(&mut self.rate_hz, MAX_RATE_HZ)),
            ("gnss.sigma", Field::non_negative(&mut self.sigma_m)),
            ("gnss.wander", Field::non_negative(&mut self.wander_m)),
            ("gnss.wander_time", Field::positive(&mut self.wander_time_s)),
            ("gnss.vertical_factor", Field::positive(&mut self.vertical_factor)),
            ("gnss.report_sigma", Field::flag(&mut self.reports_sigma)),
            ("gnss.latency", latency(&mut self.latency_s)),
            ("gnss.position", Field::with(&mut self.antenna_m, Value::point)),
            ("earth.origin", Field::with(&mut self.origin, Value::geodetic)),
            ("earth.yaw", Field::with(&mut self.yaw_rad, Value::number)),
        ]
    }

    /// The white noise and the wander together, along each level axis.
    pub(super) fn whole_sigma_m(&self) -> f64 {
        self.sigma_m.hypot(self.wander_m)
    }

    /// What either is multiplied by along east, north and up.
    pub(crate) fn factors(&self) -> Vector3<f64> {
        Vector3::new(1.0, 1.0, self.vertical_factor)
    }

    pub(crate) fn true_georeference(&self) -> Georeference {
        Georeference { origin: self.origin, yaw_rad: self.yaw_rad, covariance: Matrix4::zeros() }
    }
}

pub(super) struct Receiver {
    model: GnssModel,
    stop_s: Interval,
    jump: (Interval, Vector3<f64>),
    random: Random,
    /// A first-order Gauss-Markov process along each axis.
    wander_m: Vector3<f64>,
}

impl Receiver {
    pub(super) fn new(scenario: &Scenario, seed: u64) -> Self {
        let (Scenario { gnss, faults, .. }, mut random) =
            (scenario, Random::new(seed, Stream::Gnss));
        Self {
            model: GnssModel { antenna_m: scenario.flatten(gnss.antenna_m), ..*gnss },
            stop_s: faults.gnss_stop_s,
            jump: (faults.gnss_jump_s, faults.gnss_jump_m),
            wander_m: random.normal_vector(gnss.wander_m),
            random,
        }
    }

    /// Stamped at `truth` but measured at `earlier`. `None` while it sees no sky.
    pub(super) fn read(&mut self, truth: &TruePose, earlier: &TruePose) -> Option<Reading> {
        let (model, time_s) = (&self.model, truth.time_s);
        let kept = (-(model.rate_hz * model.wander_time_s).recip()).exp();
        let fresh_m = self.random.normal_vector(model.wander_m * (1.0 - kept * kept).sqrt());
        self.wander_m = kept * self.wander_m + fresh_m;
        let error_m = self.wander_m + self.random.normal_vector(model.sigma_m);
        let faulty = self.jump.0.contains(time_s);
        let error_m = error_m.component_mul(&model.factors()) + self.jump.1 * f64::from(faulty);
        let antenna_m = earlier.position_m + earlier.orientation * model.antenna_m;
        let position = model.true_georeference().geodetic(antenna_m).moved_by(error_m);
        let stated_m = model.factors() * model.whole_sigma_m() * f64::from(model.reports_sigma);
        let fix =
            Fix { time_s, position, horizontal_sigma_m: stated_m.x, vertical_sigma_m: stated_m.z };
        let reading = Reading { measurement: Measurement::Fix(fix), truth: *truth, faulty };
        (!self.stop_s.contains(time_s)).then_some(reading)
    }
}
