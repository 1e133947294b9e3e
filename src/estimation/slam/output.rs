//! The smoother as it is published.

use std::f64::consts::FRAC_PI_3;

use nalgebra::{DVector, Matrix3};

use super::{Question, Slam};
use crate::estimation::models::{Drive, Source, SurveyFault};
use crate::estimation::state::Key;
use crate::math::loss::RESIDUAL_SIGMAS;
use crate::types::estimate::{Beacon, BeaconState, Calibration, Pose, Uncertain};
use crate::types::measurement::NodeId;
use crate::types::memory::Memory;
use crate::types::notice::Notice;

/// Scales that differ by more than this are worth a warning.
const SCALES_APART: f64 = 0.03;
/// At 100 Hz, this is 2 m/s² in each reading.
const HEAVY_VIBRATION_M_S_SQRT_S: f64 = 0.2;
/// A held frame still creeps, by about this share of its whole sigma.
const FRAME_CREEP_SHARE: f64 = 0.5;

impl Slam {
    pub(super) fn live_pose(&self) -> Pose {
        self.published_pose(
            self.smoother.navigator().pose(),
            &self.smoother.widening_m2(Key::Position),
        )
    }

    /// Of the position among the published beacons. Without anchors, that leaves out what they share with it.
    pub(crate) fn covariance_in_map_m2(&self) -> Matrix3<f64> {
        let whole_m2 = self.live_pose().position_covariance_m2;
        let Some([relative_m2, then_m2]) = self.relative_m2 else { return whole_m2 };
        let now_m2 = self.smoother.navigator().position_covariance_m2();
        let grown_m2 = Matrix3::from_diagonal(&(now_m2 - then_m2).diagonal().map(|it| it.max(0.0)));
        (relative_m2 + grown_m2) * self.smoother.noise().ranges[0].understatement()
            + whole_m2 * FRAME_CREEP_SHARE.powi(2)
    }

    pub(super) fn published_path(&self) -> impl Iterator<Item = Pose> {
        let widening_m2 = self.smoother.widening_m2(Key::Position);
        self.smoother.smoothed_poses().map(move |pose| self.published_pose(pose, &widening_m2))
    }

    fn published_pose(&self, mut pose: Pose, widening_m2: &Matrix3<f64>) -> Pose {
        pose.position_covariance_m2 *= self.smoother.noise().ranges[0].understatement();
        pose.position_covariance_m2 += widening_m2;
        self.frame.publish(&mut pose.position_m, &mut pose.position_covariance_m2);
        let turn = self.frame.turn();
        Pose {
            orientation: turn * pose.orientation,
            velocity_m_s: turn * pose.velocity_m_s,
            yaw_variance_rad2: pose.yaw_variance_rad2 + self.frame.turn_doubt_rad2(),
            ..pose
        }
    }

    pub(super) fn published_beacons(&self) -> impl Iterator<Item = (usize, Beacon)> {
        let published = |(node, mut beacon): (usize, Beacon)| {
            beacon.covariance_m2 += self.smoother.widening_m2(Key::Node(node));
            self.frame.publish(&mut beacon.position_m, &mut beacon.covariance_m2);
            for hypothesis in &mut beacon.hypotheses {
                hypothesis.position_m = self.frame.place_m(hypothesis.position_m);
            }
            (node, beacon)
        };
        let initialised = |(node, beacon): (usize, Beacon)| match self.smoother.holds(node) {
            true => (node, beacon),
            false => (node, self.map_initialiser.preview(node, &beacon.id).unwrap_or(beacon)),
        };
        self.map.beacons(&self.smoother).map(initialised).map(published)
    }

    pub(super) fn full_calibration(&self) -> Calibration {
        let ekf = self.smoother.ekf();
        let offsets = self
            .map
            .ids()
            .filter_map(|(node, id)| Some((id.clone(), self.smoother.node_offset_m(node)?)));
        let noise = self.smoother.noise();
        let tags_m = self
            .map
            .tag_ids()
            .enumerate()
            .filter_map(|(tag, id)| Some((id, ekf.estimated_vector(Key::Tag(tag))?)));
        let stated_m2 = self.learner.range_setting().stated().unwrap_or(0.0).powi(2);
        let heard = self
            .map
            .ids()
            .filter(|(node, _)| noise.by_node.get(*node).is_some_and(Option::is_some));
        Calibration {
            node_offsets_m: offsets.collect(),
            correlated_range_error_m: Some(noise.range(usize::MAX, stated_m2).multipath_m2.sqrt()),
            tags_m: tags_m.collect(),
            anchors_m: self
                .smoother
                .loose_anchors_m()
                .map(|(node, it)| (self.map.id(node), it))
                .collect(),
            noise: self.learner.named(noise),
            range_sigmas_m: heard
                .map(|(node, id)| (id.clone(), noise.range(node, stated_m2).total_m2().sqrt()))
                .collect(),
            ..self.smoother.navigator().calibration()
        }
    }

    pub(super) fn full_memory(&self) -> Memory {
        let verified: Vec<(usize, Beacon)> =
            self.published_beacons().filter(|it| it.1.state == BeaconState::Verified).collect();
        let ids: [Vec<NodeId>; 2] =
            [self.map.tag_ids().collect(), self.map.ids().map(|it| it.1.clone()).collect()];
        let turn = self.frame.turn().to_rotation_matrix().into_inner();
        let noise = self
            .learner
            .named(self.smoother.noise())
            .into_iter()
            .map(|(name, sigma)| (name.to_owned(), sigma));
        let mut memory = self.smoother.memory(&verified, &turn, [&ids[0], &ids[1]]);
        // What publishing adds to the covariances is shared too.
        for (node, beacon) in &verified {
            let Some(shared_m) = memory.shared_m.get_mut(&beacon.id) else { continue };
            let held_back_m =
                self.frame.held_back_m(self.smoother.ekf().values.get(Key::Node(*node)));
            let widened_m = self.smoother.widening_causes_m(Key::Node(*node)).map(|it| turn * it);
            shared_m.extend(
                widened_m.chain(held_back_m).map(|it| DVector::from_column_slice(it.as_slice())),
            );
        }
        Memory { noise: noise.collect(), ..memory }
    }

    pub(super) fn all_notices(&self) -> Vec<Notice> {
        let navigator = self.smoother.navigator();
        let is_blind =
            matches!(navigator.drive(), Drive::Blind { .. }) && self.localiser.has_pose();
        let has_fix = navigator.has_mostly_had_odometry()
            || self.map.ids().any(|(node, _)| self.map.is_trusted(node));
        let states = [
            (!self.has_pose(), Notice::NoPose),
            (matches!(self.doubt(), Some(Question::Fix | Question::Jump)), Notice::Lost),
            (navigator.seeks_heading(), Notice::NoHeading),
            (navigator.seeks_imu_heading() && has_fix, Notice::NoImuHeading),
            (is_blind && has_fix, Notice::Blind),
            (self.localiser.shadowing.is_suspected(), Notice::MayBeOnFloor),
            (!has_fix, Notice::NothingFixesThePath),
        ];
        self.map
            .notices(&self.smoother)
            // Without a path, nothing is known of its shape.
            .filter(move |_| has_fix)
            .chain(states.into_iter().filter(|it| it.0).map(|it| it.1))
            .chain(self.survey_notice())
            .chain(self.imu_notices())
            .chain(self.understated())
            .chain(self.scales_apart())
            .chain(self.smoother.left_out())
            .collect()
    }

    fn survey_notice(&self) -> Option<Notice> {
        let corrected = |(node, place_m): (usize, [Uncertain; 3])| {
            (self.map.id(node), place_m.map(|it| it.value))
        };
        let loose = || self.smoother.loose_anchors_m();
        Some(match self.smoother.navigator().priors.survey_fault? {
            SurveyFault::Rough => {
                let squares_m2 = Vec::from_iter(
                    loose().map(|it| self.smoother.correction_m(it.0).norm_squared()),
                );
                let typical_m =
                    (squares_m2.iter().sum::<f64>() / squares_m2.len().max(1) as f64).sqrt();
                Notice::SurveyRough(typical_m, loose().map(corrected).collect())
            }
            SurveyFault::Misplaced(node) => {
                let (id, place_m) = corrected(loose().find(|it| it.0 == node)?);
                Notice::AnchorMisplaced(id, place_m)
            }
            SurveyFault::Uncalibrated => Notice::NodesUncalibrated,
        })
    }

    fn imu_notices(&self) -> impl Iterator<Item = Notice> {
        let of_imu = self.smoother.navigator().strapdown().map(|imu| {
            let vibration = imu.vibration(Source::Accelerometer);
            [
                (vibration > HEAVY_VIBRATION_M_S_SQRT_S, Notice::ImuShaken(vibration)),
                (imu.lean_rad() > FRAC_PI_3, Notice::ImuOnItsSide),
                (imu.quarter_turns > 0, Notice::ImuTurned(imu.quarter_turns)),
                (imu.is_inverted && self.frame.is_free(), Notice::ImuUpsideDown),
            ]
        });
        of_imu.into_iter().flatten().filter(|it| it.0).map(|it| it.1)
    }

    fn understated(&self) -> impl Iterator<Item = Notice> {
        let noise = self.smoother.noise();
        let levels = Source::ALL.map(|it| (it.key(), self.learner.setting(it), noise.variance(it)));
        let range = (Some("range.sigma"), self.learner.range_setting(), noise.ranges[1].total_m2());
        levels.into_iter().chain([range]).filter_map(|(key, setting, variance)| {
            (variance.sqrt() > 2.0 * setting.stated()?.max(1e-4))
                .then_some(Notice::Understated(key?, variance.sqrt()))
        })
    }

    /// Without anchors, only the ratio of the two scales can be seen.
    fn scales_apart(&self) -> Option<Notice> {
        let calibration = self.smoother.navigator().calibration();
        let (ranges, odometry) = (calibration.range_scale?, calibration.odometry_scale?);
        let share = ranges.value * odometry.value - 1.0;
        let is_clear =
            share.abs() > SCALES_APART.max(RESIDUAL_SIGMAS * ranges.sigma.min(odometry.sigma));
        (is_clear && self.frame.is_free() && self.smoother.navigator().priors.has_no_yardstick())
            .then_some(Notice::ScalesDisagree(share))
    }
}
