//! Flights of the default method, by subject. The tests in this file need a look inside it.

mod blind;
mod flights;
mod gnss;
mod habits;
mod heading;
mod invariance;
mod scatter;
mod survey;
mod tdoa;
mod untuned;
mod wide;

use super::*;
use crate::evaluation::report::Score;
use crate::pipeline::Pipeline;
use crate::sim::Scenario;

/// The default method, inspected at every ten thousandth range.
struct Inspected(Slam, u64);

impl Estimator for Inspected {
    fn odometry(&mut self, step: &OdometryStep) {
        self.0.odometry(step);
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.0.altitude(altitude)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        self.1 += 1;
        if self.1.is_multiple_of(10_000) {
            assert!(self.0.smoother.ekf().gaussian.dense().cholesky().is_some());
            assert!(self.0.smoother.fullness() < 1.1);
            assert!(self.0.smoother.ekf().layout.len() < 300 && self.0.smoother.past_len() < 90);
        }
        self.0.range(ranging)
    }

    fn pose(&self) -> Option<Pose> {
        self.0.pose()
    }

    fn beacons(&self) -> Vec<Beacon> {
        self.0.beacons()
    }
}

fn inspected(scenario: &Scenario) -> Score {
    let builder: crate::estimation::methods::Builder =
        |setup| Ok(Box::new(Inspected(Slam::new(setup, false)?, 0)));
    let mut pipeline =
        Pipeline::with_builder(&scenario.config().unwrap(), &Default::default(), builder).unwrap();
    scenario.measurements(0).for_each(|measurement| pipeline.push(measurement));
    Score::of(&[], &pipeline.estimate().beacons, &scenario.truth(0), false)
}

#[test]
fn on_a_patrol_of_a_wide_site_the_filter_and_the_past_stay_bounded() {
    let slow = [
        "duration=5000",
        "beacons.count=72",
        "area=[90, 80, 6]",
        "range.rate=20",
        "odometry.rate=5",
        "altimeter.rate=2",
    ];
    let score = inspected(&Scenario::load("orchard", &slow).unwrap());
    assert_eq!(score.beacons.len(), 72);
    for beacon in score.beacons {
        assert!(beacon.error_m < 1.0 && beacon.nees < 16.0, "{beacon:?}");
    }
}

#[test]
fn over_eight_hours_the_window_stays_bounded_and_the_covariance_positive_definite() {
    let slow = [
        "duration=28800",
        "beacons.count=5",
        "range.rate=20",
        "odometry.rate=10",
        "altimeter.rate=5",
    ];
    let scenario = Scenario::load("field", &slow).unwrap();
    for beacon in inspected(&scenario).beacons {
        assert!(beacon.error_m < 0.03 && beacon.nees < 16.0, "{beacon:?}");
    }
}
