//! Flies a scenario and reads each sensor on its own clock.

use nalgebra::{UnitQuaternion, Vector3};

use super::Scenario;
use super::altimeter::Altimeter;
use super::flight::Flight;
use super::gnss::Receiver;
use super::imu::ImuSensor;
use super::lie::Liar;
use super::odometer::Odometer;
use super::pilot::Outcome;
use super::quadrotor::Quadrotor;
use super::radio::Radio;
use super::world::TrueNode;
use crate::autopilot::Fix;
use crate::io::log;
use crate::types::measurement::{Measurement, NodeId};

const TRUTH_RATE_HZ: f64 = 20.0;
/// From the estimator to the stand-in autopilot.
const LINK_DELAY_S: f64 = 0.03;

/// The vehicle as it truly is, in the map frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TruePose {
    pub time_s: f64,
    pub position_m: Vector3<f64>,
    pub velocity_m_s: Vector3<f64>,
    pub orientation: UnitQuaternion<f64>,
}

impl TruePose {
    pub(crate) fn yaw_rad(&self) -> f64 {
        self.orientation.euler_angles().2
    }
}

/// A measurement with what only the simulator knows of it. Estimators get `measurement` alone.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Reading {
    pub measurement: Measurement,
    /// At the stamp, even where the measurement is of an earlier time.
    pub truth: TruePose,
    /// An outlier, a blocked range, an altitude in a dip, or odometry or a fix that has jumped.
    pub faulty: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// At 20 Hz, from time zero.
    Truth(TruePose),
    Reading(Reading),
    /// `Simulator::nodes` has the new place of the node with this index.
    Moved(usize),
}

/// In the order that they go in at equal stamps.
#[derive(Clone, Copy)]
enum Source {
    Truth,
    Odometry,
    Imu,
    Altimeter,
    Gnss,
    Radio,
    Tdoa,
}

struct Clock {
    source: Source,
    rate_hz: f64,
    ticks: f64,
    due_s: f64,
}

impl Clock {
    /// Stamps are whole microseconds, which files and ROS messages keep exactly.
    fn tick(&mut self) {
        self.ticks += 1.0;
        self.due_s = (self.ticks / self.rate_hz * 1e6).round() / 1e6;
    }
}

/// Yields a flight's events in time order, in constant memory. A seed always gives the same ones.
pub(crate) struct Simulator {
    scenario: Scenario,
    nodes: Vec<TrueNode>,
    flight: Flight,
    clocks: Vec<Clock>,
    odometer: Odometer,
    imu: ImuSensor,
    altimeter: Altimeter,
    receiver: Receiver,
    radio: Radio,
    liar: Liar,
    /// The plan that is being followed, in the estimator's frame.
    followed_m: Vec<Vector3<f64>>,
}

impl Simulator {
    pub(crate) fn new(scenario: &Scenario, seed: u64) -> Self {
        assert!(!scenario.random_kit, "fly `Scenario::drawn`, so that its config fits");
        let nodes = scenario.nodes(seed);
        let (site_seed, seed) = (seed, scenario.crew.own_seed(seed));
        let vehicle = Quadrotor::hovering(scenario.start_m(), scenario.flight.start_yaw_rad);
        let Quadrotor { position_m, velocity_m_s, orientation, .. } = vehicle;
        let start = TruePose { time_s: 0.0, position_m, velocity_m_s, orientation };
        Self {
            flight: Flight::new(
                scenario,
                seed,
                scenario.radio.latency_s.max(scenario.gnss.latency_s),
            ),
            clocks: clocks(scenario),
            odometer: Odometer::new(scenario, seed, start),
            imu: ImuSensor::new(scenario, seed),
            altimeter: Altimeter::new(scenario.altimeter, seed),
            receiver: Receiver::new(scenario, seed),
            radio: Radio::new(scenario, site_seed, &nodes),
            liar: Liar::new(scenario.faults.lie),
            followed_m: Vec::new(),
            nodes,
            scenario: scenario.clone(),
        }
    }

    /// A flight that a stand-in autopilot steers by the fixes that it is sent.
    pub(crate) fn closed_loop(scenario: &Scenario, seed: u64) -> Self {
        let mut simulator = Self::new(scenario, seed);
        simulator.flight.close_loop(seed, scenario.duration_s);
        simulator.imu.flight.close_loop(seed, scenario.duration_s);
        simulator
    }

    /// Hands the stand-in autopilot a fix.
    pub(crate) fn send(&mut self, fix: Fix) {
        // The IMU's copy of the flight runs a little ahead. Both must get the fix at the same step.
        let arrival_s = (self.flight.flown_s() + LINK_DELAY_S).max(self.imu.flight.flown_s());
        for pilot in self.flight.pilot.iter_mut().chain(&mut self.imu.flight.pilot) {
            pilot.send(arrival_s, fix);
        }
    }

    /// Takes up a plan, unless it is the last one again. Its first place is where the vehicle was.
    /// `laid_m` carries a place from the estimator's frame to the simulator's.
    pub(crate) fn follow(
        &mut self,
        path_m: &[Vector3<f64>],
        laid_m: impl Fn(Vector3<f64>) -> Vector3<f64>,
    ) {
        // The IMU's copy of the flight must turn at the same step, so neither may miss a plan.
        let is_turning = self.flight.diversion.is_some()
            || (self.scenario.imu.enabled && self.imu.flight.diversion.is_some());
        if path_m == self.followed_m || is_turning {
            return;
        }
        self.followed_m = path_m.to_vec();
        // The stand-in autopilot steers in the estimator's frame.
        let steered_m =
            |it: &Vector3<f64>| if self.flight.pilot.is_some() { *it } else { laid_m(*it) };
        let waypoints_m = path_m.iter().skip(1).map(steered_m).collect();
        let due_s = self.flight.flown_s().max(self.imu.flight.flown_s());
        self.flight.diversion = Some((due_s, waypoints_m));
        self.imu.flight.diversion.clone_from(&self.flight.diversion);
    }

    /// `None` unless the loop is closed.
    pub(crate) fn outcome(&self) -> Option<Outcome> {
        self.flight.pilot.as_ref().map(|pilot| pilot.outcome)
    }

    /// Anchors and beacons, where they are as of the latest event.
    pub(crate) fn nodes(&self) -> &[TrueNode] {
        &self.nodes
    }

    /// The nodes that an estimator has to find, as of the latest event.
    pub(crate) fn beacons_m(&self) -> impl Iterator<Item = (NodeId, Vector3<f64>)> {
        let beacons = self.nodes.iter().filter(|node| !node.is_anchor);
        beacons.map(|node| (node.id.clone(), node.position_m))
    }

    fn move_beacon_if_due(&mut self, time_s: f64) -> Option<usize> {
        self.scenario.faults.move_s.take_if(|move_s| *move_s <= time_s)?;
        let faults = &self.scenario.faults;
        let index = self.nodes.iter().position(|node| node.id == faults.moved_node)?;
        self.nodes[index].position_m += self.scenario.flatten(faults.move_m);
        Some(index)
    }

    /// See `ImuSensor::errors`.
    pub(crate) fn imu_errors(&self) -> [Vector3<f64>; 2] {
        self.imu.errors
    }

    /// The numbers of the latest difference's two arrivals. Differences that share one share its noise.
    pub(crate) fn arrivals(&self) -> [usize; 2] {
        self.radio.paired
    }

    fn read(&mut self, source: Source, truth: TruePose) -> Option<Event> {
        let Scenario { radio, gnss, .. } = &self.scenario;
        let earlier = |latency_s: f64| self.flight.pose_at(truth.time_s - latency_s);
        let honest = match source {
            Source::Truth => return Some(Event::Truth(truth)),
            Source::Odometry => self.odometer.read(&truth),
            Source::Imu => self.imu.read(&truth),
            Source::Altimeter => Some(self.altimeter.read(&truth)),
            Source::Gnss => self.receiver.read(&truth, &earlier(gnss.latency_s)),
            Source::Radio => self.radio.read(&truth, &earlier(radio.latency_s), &self.nodes),
            Source::Tdoa => self.radio.listen(&truth, &earlier(radio.latency_s), &self.nodes),
        };
        honest.map(|reading| Event::Reading(self.liar.tell(reading)))
    }
}

impl Scenario {
    /// All that an estimator may see of one flight.
    pub(crate) fn measurements(&self, seed: u64) -> impl Iterator<Item = Measurement> + use<> {
        Simulator::new(self, seed).filter_map(|event| match event {
            Event::Reading(reading) => Some(reading.measurement),
            _ => None,
        })
    }

    /// One flight's path, and where its beacons are at the end.
    pub(crate) fn truth(&self, seed: u64) -> log::Truth {
        let mut simulator = Simulator::new(self, seed);
        simulator.clocks.retain(|clock| matches!(clock.source, Source::Truth));
        let path = simulator.by_ref().filter_map(|event| match event {
            Event::Truth(TruePose { time_s, position_m, orientation, .. }) => {
                Some(log::TruePose { time_s, position_m, orientation: Some(orientation) })
            }
            _ => None,
        });
        log::Truth { path: path.collect(), beacons: simulator.beacons_m().collect() }
    }
}

impl Iterator for Simulator {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        loop {
            let by_time =
                |a: &usize, b: &usize| self.clocks[*a].due_s.total_cmp(&self.clocks[*b].due_s);
            let earliest = (0..self.clocks.len()).min_by(by_time)?;
            let Clock { source, due_s, .. } = self.clocks[earliest];
            if due_s > self.scenario.duration_s {
                return None;
            }
            if let Some(index) = self.move_beacon_if_due(due_s) {
                return Some(Event::Moved(index));
            }
            self.clocks[earliest].tick();
            self.flight.fly_to(due_s);
            if let Some(event) = self.read(source, self.flight.pose_at(due_s)) {
                return Some(event);
            }
        }
    }
}

fn clocks(scenario: &Scenario) -> Vec<Clock> {
    let Scenario { odometry, imu, altimeter, gnss, radio, tdoa, layout, .. } = scenario;
    let sensors = [
        (odometry.enabled, Source::Odometry, odometry.rate_hz),
        (imu.enabled, Source::Imu, imu.rate_hz),
        (altimeter.enabled && !layout.planar, Source::Altimeter, altimeter.rate_hz),
        (gnss.enabled, Source::Gnss, gnss.rate_hz),
        (radio.enabled, Source::Radio, radio.rate_hz),
        (tdoa.enabled, Source::Tdoa, tdoa.rate_hz),
    ];
    let clock = |source, rate_hz| Clock { source, rate_hz, ticks: 0.0, due_s: 0.0 };
    let mut clocks = vec![clock(Source::Truth, TRUTH_RATE_HZ)];
    for (_, source, rate_hz) in sensors.into_iter().filter(|(enabled, ..)| *enabled) {
        // To ROS a stamp of zero means none, so each sensor waits for one period.
        let mut sensor = clock(source, rate_hz);
        sensor.tick();
        clocks.push(sensor);
    }
    clocks
}
