//! `pose`, `odometry/filtered`, `fix/filtered` and tf, with the outputs that go out beside each pose.

use std::collections::VecDeque;

use anyhow::Result;
use nalgebra::UnitQuaternion;
use r2r::builtin_interfaces::msg::Time;

use super::autopilot_output::AutopilotOutput;
use super::batch::Arrival;
use super::convert;
use super::integrity_output::IntegrityOutput;
use super::process::Output;
use crate::autopilot::prediction::{MAX_PREDICTION_S, TURN_RATE_SIGMA_RAD_S, predict, turn_at};
use crate::io::topics;
use crate::io::topics::attitudes::{Attitude, Attitudes};
use crate::io::topics::pose::Published;
use crate::types::config::{Config, NodeSettings};
use crate::types::earth::Georeference;
use crate::types::estimate::Pose;
use crate::types::integrity::Integrity;
use crate::types::measurement::Measurement;

/// Deep enough for the poses of a backlog, which go out together.
const DEPTH: usize = 1000;
const REMEMBERED_STAMPS: usize = 4096;

pub(super) struct PoseOutput {
    pose: Output,
    odometry: Output,
    fix: Output,
    /// Of the frame that the poses are in.
    pub georeference: Option<Georeference>,
    tf: Option<Output>,
    integrity: IntegrityOutput,
    autopilot: Option<AutopilotOutput>,
    settings: NodeSettings,
    acceleration_sigma_m_s_sqrt_s: f64,
    reorder_window_s: f64,
    /// Floats lose nanoseconds, and tf needs the inputs' stamps exactly.
    input_stamps: VecDeque<(f64, Time)>,
    attitudes: Attitudes,
    latest: Option<Pose>,
    /// How far the latest pose is behind the node's clock, if that is too far to predict.
    stale_s: Option<f64>,
    published_s: f64,
}

impl PoseOutput {
    pub(super) fn new(node: &mut r2r::Node, config: &Config) -> Result<Self> {
        Ok(Self {
            pose: Output::new(node, topics::POSE, DEPTH)?,
            odometry: Output::new(node, topics::FILTERED_ODOMETRY, DEPTH)?,
            fix: Output::new(node, topics::FILTERED_FIX, DEPTH)?,
            georeference: None,
            tf: config.node.publish_tf.then(|| Output::new(node, topics::TF, 100)).transpose()?,
            integrity: IntegrityOutput::new(node, DEPTH, config.timing.frequency_hz)?,
            autopilot: AutopilotOutput::new(node, config)?,
            settings: config.node.clone(),
            acceleration_sigma_m_s_sqrt_s: config.motion.acceleration_sigma_m_s_sqrt_s.value,
            reorder_window_s: config.timing.reorder_window_s,
            input_stamps: VecDeque::new(),
            attitudes: Attitudes::default(),
            latest: None,
            stale_s: None,
            published_s: f64::NEG_INFINITY,
        })
    }

    pub(super) fn note_arrival(&mut self, arrival: &Arrival) {
        let time_s = arrival.measurement.time_s();
        if self.input_stamps.len() >= REMEMBERED_STAMPS {
            self.input_stamps.pop_back();
        }
        self.input_stamps.push_front((time_s, arrival.stamp.clone()));
        if let Measurement::Odometry(odometry) = &arrival.measurement {
            self.attitudes.add(odometry, arrival.body_rates_rad_s);
        }
    }

    pub(super) fn clear(&mut self) {
        self.latest = None;
        self.integrity.clear();
    }

    pub(super) fn note_new_frame(&mut self) {
        self.latest = None;
        self.autopilot.iter_mut().for_each(AutopilotOutput::note_new_frame);
    }

    /// That of the latest pose, unless poses have stopped.
    pub(super) fn integrity(&self) -> Integrity {
        self.integrity.present()
    }

    pub(super) fn publish_absence(&self, now: &Time) {
        self.integrity.publish_absence(convert::header(now, &self.settings.map_frame));
    }

    pub(super) fn publish(&mut self, pose: &Pose) {
        if self.settings.predict_to_current_time {
            self.latest = Some(*pose);
        } else {
            let exact = self.input_stamps.iter().find(|(time_s, _)| *time_s == pose.time_s);
            let stamp =
                exact.map_or_else(|| convert::stamp(pose.time_s), |(_, stamp)| stamp.clone());
            self.send(pose, &stamp);
        }
    }

    pub(super) fn publish_prediction(&mut self, now_s: f64) {
        let age_s = self.latest.map(|pose| now_s - pose.time_s);
        self.stale_s = age_s.filter(|age_s| age_s.abs() > MAX_PREDICTION_S);
        if let Some(pose) = self.latest.filter(|_| self.stale_s.is_none()) {
            let mut predicted = predict(&pose, now_s, self.acceleration_sigma_m_s_sqrt_s);
            if let Some((rates_rad_s, _)) = pose.angular_velocity {
                turn_at(rates_rad_s, now_s - pose.time_s, &mut predicted);
            } else if let Some(attitude) = self.attitudes.at(now_s) {
                turn_with(attitude, &mut predicted);
            }
            self.send(&predicted, &convert::stamp(now_s));
        }
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let stale = self.stale_s.map(|age_s| {
            format!(
                "no pose is published, since the last is {age_s:.1} s behind the node's clock: \
                 check the inputs, their clocks and `use_sim_time`"
            )
        });
        stale.into_iter().chain(self.autopilot.iter().flat_map(AutopilotOutput::warnings))
    }

    fn send(&mut self, pose: &Pose, stamp: &Time) {
        // Stamps rise strictly, even across a reset. Only a new timeline takes them back.
        let time_s = convert::seconds(stamp);
        if (0.0..=self.reorder_window_s).contains(&(self.published_s - time_s)) {
            return;
        }
        self.published_s = time_s;

        let published =
            Published::new(pose, convert::nanoseconds(stamp), &self.settings, &self.attitudes);
        let shown = published.uncertain_pose();
        self.pose.send(&shown.stamped(published.header));
        if let Some(autopilot) = &mut self.autopilot {
            autopilot.offer(pose, self.georeference.as_ref(), &published);
        }
        self.odometry.offer(|| published.odometry(&shown));
        if let Some(georeference) = &self.georeference {
            self.fix.offer(|| published.fix(georeference));
        }
        self.integrity.publish(published.header, pose.integrity);
        if let Some((tf, transform)) = self.tf.as_ref().zip(published.transform()) {
            tf.offer(|| transform);
        }
    }
}

/// Takes the orientation from odometry that is newer than the estimate, and carries that forward.
fn turn_with(attitude: &Attitude, pose: &mut Pose) {
    let Some(map_from_odom) = pose.map_from_odom else { return };
    let age_s = pose.time_s - attitude.time_s;
    let turn = UnitQuaternion::new(attitude.body_rates_rad_s.unwrap_or_default() * age_s);
    pose.orientation = map_from_odom.rotation * attitude.orientation * turn;
    pose.yaw_variance_rad2 += (TURN_RATE_SIGMA_RAD_S * age_s).powi(2);
}

#[cfg(test)]
mod tests {
    use nalgebra::{Isometry3, Vector3};
    use r2r::WrappedTypesupport;
    use r2r::nav_msgs::msg::Odometry;

    use super::*;

    #[test]
    fn a_prediction_turns_with_the_newest_odometry() {
        let yaw = |angle_rad: f64| UnitQuaternion::new(Vector3::z() * angle_rad);
        let map_from_odom = Some(Isometry3::rotation(Vector3::z() * 0.5));
        let mut pose = Pose { time_s: 10.1, map_from_odom, ..Pose::default() };
        let body_rates_rad_s = Some(Vector3::z() * 2.0);
        turn_with(&Attitude { time_s: 10.0, orientation: yaw(1.0), body_rates_rad_s }, &mut pose);
        assert!(pose.orientation.angle_to(&yaw(1.7)) < 1e-6 && pose.yaw_variance_rad2 > 0.0);
    }

    #[test]
    fn an_estimated_tilt_and_turn_rate_go_out_with_their_variances() {
        let rates_rad_s = Vector3::new(0.0, 0.0, 2.0);
        let mut pose = Pose {
            tilt_variance_rad2: Some(1e-4),
            angular_velocity: Some((rates_rad_s, 4e-6)),
            ..Pose::default()
        };
        let (settings, attitudes) = (NodeSettings::default(), Attitudes::default());
        let published = Published::new(&pose, 0, &settings, &attitudes);
        let message = published.odometry(&published.uncertain_pose());
        let message = Odometry::from_serialized_bytes(message.bytes()).unwrap();
        let (twist, covariance) = (message.twist, message.pose.covariance);
        assert_eq!((twist.twist.angular.z, twist.covariance[35]), (2.0, 4e-6));
        assert_eq!((covariance[21], covariance[28]), (1e-4, 1e-4));
        turn_at(rates_rad_s, 0.1, &mut pose);
        assert!((pose.orientation.euler_angles().2 - 0.2).abs() < 1e-9);
        assert!(pose.tilt_variance_rad2 > Some(1e-4));
    }
}
