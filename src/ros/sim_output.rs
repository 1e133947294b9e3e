//! The simulator's events as ROS messages.

use anyhow::Result;
use nalgebra::{Isometry3, Matrix3, UnitQuaternion, Vector3};
use r2r::builtin_interfaces::msg::Time;
use r2r::geometry_msgs::msg::{PoseStamped, Twist};
use r2r::nav_msgs::msg::Odometry;
use r2r::ro_slam::msg::{BeaconArray, Range, RangeDifference};
use r2r::rosgraph_msgs::msg::Clock;
use r2r::sensor_msgs::msg::{FluidPressure, Imu, NavSatFix};
use r2r::std_msgs::msg::Header;
use r2r::tf2_msgs::msg::TFMessage;
use r2r::visualization_msgs::msg::MarkerArray;

use super::process::Output;
use super::{convert, markers};
use crate::io::log::nav_sat;
use crate::sim::{Event, TrueNode};
use crate::types::config::{IMU_FRAME, NodeSettings};
use crate::types::estimate::{Beacon, BeaconState};
use crate::types::measurement::{self, Measurement, Pressure};

const DEPTH: usize = 4096;
const CLOCK_STEP_S: f64 = 0.01;

pub(super) struct SimOutput {
    ranges: Output<Range>,
    differences: Output<RangeDifference>,
    fixes: Output<NavSatFix>,
    odometry: Output<Odometry>,
    pressure: Output<FluidPressure>,
    imu: Output<Imu>,
    tf: Output<TFMessage>,
    clock: Output<Clock>,
    true_pose: Output<PoseStamped>,
    true_beacons: Output<BeaconArray>,
    true_markers: Output<MarkerArray>,
    /// The estimator's default names.
    frames: NodeSettings,
    drawn: Vec<TrueNode>,
    clock_s: f64,
    last_odometry: Option<(f64, Isometry3<f64>)>,
}

impl SimOutput {
    pub(super) fn new(node: &mut r2r::Node) -> Result<Self> {
        Ok(Self {
            ranges: Output::new(node, "ranges", DEPTH)?,
            differences: Output::new(node, "tdoa", DEPTH)?,
            fixes: Output::new(node, "fix", DEPTH)?,
            odometry: Output::new(node, "odom", DEPTH)?,
            pressure: Output::new(node, "pressure", DEPTH)?,
            imu: Output::new(node, "imu", DEPTH)?,
            tf: Output::new(node, "/tf", 100)?,
            clock: Output::new(node, "/clock", 10)?,
            true_pose: Output::new(node, "truth/pose", DEPTH)?,
            true_beacons: Output::latched(node, "truth/beacons")?,
            true_markers: Output::latched(node, "truth/markers")?,
            frames: NodeSettings::default(),
            drawn: Vec::new(),
            clock_s: 0.0,
            last_odometry: None,
        })
    }

    pub(super) fn range_listeners(&self) -> usize {
        self.ranges.listeners().max(self.differences.listeners())
    }

    pub(super) fn publish_nodes(&self, nodes: &[TrueNode]) {
        self.true_beacons.send(&convert::beacons(self.map_header(), &beacons(nodes)));
    }

    /// Sends nothing while they stay where they were drawn.
    pub(super) fn draw_nodes(&mut self, nodes: Vec<TrueNode>) {
        if nodes != self.drawn {
            self.true_markers.send(&markers::of_truth(&self.map_header(), &beacons(&nodes)));
            self.drawn = nodes;
        }
    }

    fn map_header(&self) -> Header {
        convert::header(&convert::stamp(self.clock_s), &self.frames.map_frame)
    }

    pub(super) fn publish(&mut self, time_s: f64, event: &Event) {
        let stamp = convert::stamp(time_s);
        if time_s >= self.clock_s + CLOCK_STEP_S {
            self.clock_s = time_s;
            self.clock.offer(|| Clock { clock: stamp.clone() });
        }
        match event {
            Event::Reading(reading) => self.publish_measurement(&stamp, &reading.measurement),
            Event::Truth(pose) => self.true_pose.offer(|| PoseStamped {
                header: convert::header(&stamp, &self.frames.map_frame),
                pose: convert::pose(&pose.position_m, &pose.orientation),
            }),
            Event::Moved(_) => {}
        }
    }

    fn publish_measurement(&mut self, stamp: &Time, measurement: &Measurement) {
        let header = convert::header(stamp, &self.frames.base_link_frame);
        let barometer = |header, pressure: &Pressure| {
            let fluid_pressure = pressure.pressure_pa;
            self.pressure.send(&FluidPressure { header, fluid_pressure, variance: 0.0 });
        };
        match measurement {
            Measurement::Range(range) => self.ranges.send(&Range {
                header,
                from_id: range.from.to_string(),
                to_id: range.to.to_string(),
                range: range.range_m,
                variance: range.variance_m2,
            }),
            Measurement::Difference(it) => self.differences.send(&RangeDifference {
                header,
                from_id: it.from.to_string(),
                a_id: it.a.to_string(),
                b_id: it.b.to_string(),
                difference: it.difference_m,
                variance: it.variance_m2,
            }),
            Measurement::Fix(fix) => {
                let (covariance, kind) = nav_sat::covariance(fix);
                self.fixes.send(&convert::fix(header, fix.position, (&covariance, kind)));
            }
            Measurement::Pressure(pressure) => barometer(header, pressure),
            Measurement::Altitude(altitude) => {
                barometer(header, &Pressure::at_altitude(altitude.time_s, altitude.altitude_m));
            }
            Measurement::Odometry(odometry) => self.publish_odometry(stamp, odometry),
            Measurement::Imu(reading) => self.imu.send(&imu_message(stamp, reading)),
        }
    }

    fn publish_odometry(&mut self, stamp: &Time, odometry: &measurement::Odometry) {
        let orientation = UnitQuaternion::new_normalize(odometry.orientation);
        let odom_from_body = Isometry3::from_parts(odometry.position_m.into(), orientation);
        let header = convert::header(stamp, &self.frames.odom_frame);
        let mut message = Odometry {
            header: header.clone(),
            child_frame_id: self.frames.base_link_frame.clone(),
            ..Odometry::default()
        };
        message.pose.pose = convert::pose(&odometry.position_m, &orientation);
        if let Some((last_s, last)) = self.last_odometry.replace((odometry.time_s, odom_from_body))
        {
            let step = last.inv_mul(&odom_from_body);
            let rate =
                |change: Vector3<f64>| convert::vector(&(change / (odometry.time_s - last_s)));
            message.twist.twist = Twist {
                linear: rate(step.translation.vector),
                angular: rate(step.rotation.scaled_axis()),
            };
        }
        self.odometry.send(&message);
        self.tf.offer(|| convert::tf(header, &self.frames.base_link_frame, &odom_from_body));
    }
}

fn beacons(nodes: &[TrueNode]) -> Vec<Beacon> {
    let beacon = |node: &TrueNode| {
        let state = if node.is_anchor { BeaconState::Anchor } else { BeaconState::Verified };
        Beacon::at(node.id.clone(), state, node.position_m, Matrix3::zeros())
    };
    nodes.iter().map(beacon).collect()
}

fn imu_message(stamp: &Time, reading: &measurement::Imu) -> Imu {
    // A first variance of -1 says that there is no orientation.
    let mut orientation_covariance = vec![0.0; 9];
    orientation_covariance[0] = -1.0;
    Imu {
        header: convert::header(stamp, IMU_FRAME),
        orientation_covariance,
        angular_velocity: convert::vector(&reading.angular_velocity_rad_s),
        linear_acceleration: convert::vector(&reading.acceleration_m_s2),
        ..Imu::default()
    }
}
