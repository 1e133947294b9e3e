//! Starts a paper's method where the start is not given. The papers take it for known.

use crate::estimation::slam::Slam;
use crate::types::config::ConfigError;
use crate::types::estimate::{Beacon, Calibration, Pose};
use crate::types::estimator::{
    Estimator, OdometryStep, Outcome, OwnedSetup, Radio, Ranging, Refusal, Setup, Start,
};
use crate::types::measurement::Altitude;
use crate::types::notice::{Events, Notice};

/// A method that can be told its heading in mid-flight.
pub(crate) trait Method: Estimator {
    fn knows_heading(&self) -> bool;
    fn adopt_heading(&mut self, heading_rad: f64, variance_rad2: f64);
}

pub(crate) type MethodBuilder = fn(&Setup) -> Result<Box<dyn Method>, ConfigError>;

/// While the method lacks a position or a heading, the default method looks for it among the known nodes.
pub(crate) struct Guided {
    builder: MethodBuilder,
    setup: OwnedSetup,
    method: Option<Box<dyn Method>>,
    scout: Option<Slam>,
}

impl Guided {
    pub(crate) fn build(
        builder: MethodBuilder,
        setup: &Setup,
    ) -> Result<Box<dyn Estimator>, ConfigError> {
        let start = Start {
            position_m: setup.start.position_m.or(Some(Default::default())),
            ..setup.start
        };
        // A method refuses its settings now, and not in mid-flight.
        let method =
            Some(builder(&Setup { start, ..*setup })?).filter(|_| setup.start.position_m.is_some());
        let scout = method.is_none().then(|| Slam::new(setup, false)).transpose()?;
        Ok(Box::new(Self { builder, setup: setup.owned(), method, scout }))
    }

    fn is_known(&self, node: usize) -> bool {
        self.setup.borrow(Start::default()).known_m().any(|(known, _)| known == node)
    }

    fn start_method(&mut self) {
        let Some(pose) = self.scout.as_ref().and_then(Slam::pose).filter(|_| self.method.is_none())
        else {
            return;
        };
        let start = Start {
            time_s: pose.time_s,
            position_m: Some(pose.position_m),
            position_covariance_m2: pose.position_covariance_m2,
            ..self.setup.start
        };
        self.method = (self.builder)(&self.setup.borrow(start)).ok();
        self.scout = None;
    }
}

impl Estimator for Guided {
    fn odometry(&mut self, step: &OdometryStep) {
        self.method.iter_mut().for_each(|method| method.odometry(step));
        if self.scout.is_none()
            && self.method.as_ref().is_some_and(|method| !method.knows_heading())
        {
            let start = Start { time_s: step.time_s, yaw_variance_rad2: 1.0, ..Start::default() };
            self.scout = Slam::new(&self.setup.borrow(start), false).ok();
        }
        let Some(scout) = &mut self.scout else { return };
        scout.odometry(step);
        if let Some((method, (heading_rad, variance_rad2))) =
            self.method.as_mut().zip(scout.heading())
        {
            method.adopt_heading(heading_rad, variance_rad2);
            self.scout = None;
        }
    }

    fn altitude(&mut self, altitude: &Altitude) -> Outcome {
        self.method.as_mut().ok_or(Refusal::BeforeStart)?.altitude(altitude)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        let outcome =
            self.method.as_mut().map_or(Err(Refusal::BeforeStart), |it| it.range(ranging));
        if self.scout.is_some()
            && matches!(ranging.ends(), (Radio::Tag(_), node) if self.is_known(node))
        {
            self.scout.iter_mut().for_each(|scout| _ = scout.range(ranging));
            self.start_method();
        }
        outcome
    }

    fn pose(&self) -> Option<Pose> {
        self.method.as_ref()?.pose()
    }

    fn beacons(&self) -> Vec<Beacon> {
        let loaded = || self.setup.map.iter().map(|(_, beacon)| beacon.clone()).collect();
        self.method.as_ref().map_or_else(loaded, |method| method.beacons())
    }

    fn calibration(&self) -> Calibration {
        self.method.as_ref().map(|method| method.calibration()).unwrap_or_default()
    }

    fn notices(&self) -> Vec<Notice> {
        self.method.as_ref().map_or_else(|| vec![Notice::NoPose], |method| method.notices())
    }

    fn events(&self) -> Events {
        self.method.as_ref().map(|method| method.events()).unwrap_or_default()
    }
}
