//! The IMU's way through the pipeline.

use nalgebra::Vector3;

use super::*;
use crate::types::estimator::{Estimator, OdometryStep, Outcome, Ranging};
use crate::types::measurement::{Altitude, Imu, Range};

/// Gives the latest reading back as its pose.
struct Echo(Option<Imu>);

impl Estimator for Echo {
    fn odometry(&mut self, _: &OdometryStep) {}

    fn altitude(&mut self, _: &Altitude) -> Outcome {
        Ok(())
    }

    fn range(&mut self, _: &Ranging) -> Outcome {
        Ok(())
    }

    fn uses_imu(&self) -> bool {
        true
    }

    fn imu(&mut self, reading: &Imu) -> Outcome {
        assert!(self.0.replace(*reading).is_none_or(|last| last.time_s < reading.time_s));
        Ok(())
    }

    fn pose(&self) -> Option<Pose> {
        self.0.map(|reading| Pose {
            time_s: reading.time_s,
            position_m: reading.acceleration_m_s2,
            angular_velocity: Some((reading.angular_velocity_rad_s, 0.0)),
            ..Pose::default()
        })
    }

    fn beacons(&self) -> Vec<Beacon> {
        Vec::new()
    }
}

fn config(settings: &[(&str, &str)]) -> Config {
    let mut config = Config::default();
    settings.iter().for_each(|(key, value)| config.set(key, value).unwrap());
    config
}

/// Twenty seconds of readings at 100 Hz, each changed by `spoil`, and of ranges at 10 Hz.
fn flight(spoil: impl Fn(&mut Imu)) -> Vec<Measurement> {
    let at = |tick: u32| {
        let time_s = f64::from(tick) / 100.0;
        let mut reading = Imu {
            time_s,
            angular_velocity_rad_s: Vector3::new(0.1, 0.2, 0.3),
            acceleration_m_s2: Vector3::new(1.0, 2.0, 9.5),
        };
        spoil(&mut reading);
        let (from, to) = ("robot".into(), "b".into());
        let range = Range { time_s: time_s + 0.003, from, to, range_m: 5.0, variance_m2: 0.0 };
        let range = tick.is_multiple_of(10).then_some(Measurement::Range(range));
        std::iter::once(Measurement::Imu(reading)).chain(range)
    };
    (1..=2000).flat_map(at).collect()
}

fn run(mut pipeline: Pipeline, measurements: Vec<Measurement>) -> Pipeline {
    measurements.into_iter().for_each(|measurement| pipeline.push(measurement));
    pipeline.flush();
    pipeline
}

fn echo(config: &Config) -> Pipeline {
    Pipeline::with_builder(config, &SavedMap::default(), |_| Ok(Box::new(Echo(None)))).unwrap()
}

fn status(spoil: impl Fn(&mut Imu)) -> Status {
    run(echo(&Config::default()), flight(spoil)).status()
}

fn warns(status: &Status, words: &str) -> bool {
    status.warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn readings_arrive_along_the_axes_of_the_body() {
    // The IMU's x points left, and its z down.
    let mounted = config(&[("imu.rpy", "[3.14159265, 0, 1.57079633]")]);
    let mut pipeline = run(echo(&mounted), flight(|_| {}));
    let (status, pose) = (pipeline.status(), pipeline.estimate().pose.unwrap());
    assert_eq!((status.received["imu"], status.used["imu"]), (2000, 2000));
    assert_eq!(status.warnings, Vec::<String>::new());
    assert!((pose.position_m - Vector3::new(2.0, 1.0, -9.5)).norm() < 1e-6);
    assert!((pose.angular_velocity.unwrap().0 - Vector3::new(0.2, 0.1, -0.3)).norm() < 1e-6);
    assert!((595..=605).contains(&pipeline.take_poses().count()));
}

#[test]
fn a_method_with_no_use_for_an_imu_is_not_touched_by_one() {
    let outcome = |measurements| {
        let mixture = Pipeline::new(&config(&[("method", "mixture")])).unwrap();
        let mut pipeline = run(mixture, measurements);
        let poses: Vec<Pose> = pipeline.take_poses().collect();
        assert!(poses.len() > 100);
        (poses, pipeline.estimate(), pipeline.status().warnings)
    };
    let mut without = flight(|_| {});
    without.retain(|measurement| Input::of(measurement) != Input::Imu);
    assert_eq!(outcome(flight(|_| {})), outcome(without));
}

#[test]
fn other_units_are_named_and_left_out() {
    let in_g = status(|reading| reading.acceleration_m_s2 /= 9.81);
    assert!(in_g.used["imu"] == 0 && warns(&in_g, "look like g"), "{in_g:?}");
    // The vehicle comes to rest half-way.
    let in_degrees =
        status(|it| it.angular_velocity_rad_s *= if it.time_s < 10.0 { 57.3 } else { 0.0 });
    assert!(in_degrees.used["imu"] < 100 && warns(&in_degrees, "degrees"), "{in_degrees:?}");
}

#[test]
fn a_flip_in_free_fall_is_no_other_unit() {
    let status = status(|reading| {
        if (5.0..5.6).contains(&reading.time_s) {
            reading.angular_velocity_rad_s.x = 12.0;
            reading.acceleration_m_s2 *= 0.05;
        }
    });
    assert_eq!(status.used["imu"], 2000);
}

#[test]
fn bad_values_and_stamps_are_counted() {
    let spoilt = status(|reading| match (reading.time_s * 100.0).round() as u32 {
        500 => reading.acceleration_m_s2.y = f64::NAN,
        600 => reading.acceleration_m_s2.z = 1e4,
        700 => reading.angular_velocity_rad_s.x = f64::INFINITY,
        800 => reading.angular_velocity_rad_s.x = 900.0,
        900 => reading.time_s = 8.99,
        _ => {}
    });
    assert_eq!((spoilt.rejected["imu_implausible"], spoilt.rejected["stamp_repeated"]), (4, 1));
    assert_eq!(spoilt.used["imu"], 1995);
    assert!(warns(&status(|reading| reading.time_s += 30.0), "the imu input is left out"));
}

#[test]
fn an_imu_that_stops_is_missed() {
    let mut measurements = flight(|_| {});
    measurements.retain(|it| Input::of(it) != Input::Imu || it.time_s() < 10.0);
    let status = run(echo(&Config::default()), measurements).status();
    assert!(warns(&status, "the imu input has been silent for 10 s"), "{status:?}");
}
