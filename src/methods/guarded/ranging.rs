//! What one range does: to the filter, to a search, and to the history.

use nalgebra::Vector3;

use super::Guarded;
use crate::beacon::keyframes::{Context, Drift, Keyframe};
use crate::beacon::search::Search;
use crate::filter::loss::{GATE_SIGMAS, Multipath, robust_weight};
use crate::filter::range_model::{End, curvature_variance_m2, reading_m};
use crate::filter::vehicle::{Motion, POSITION, RANGE_OFFSET, RANGE_SCALE, YAW_RATE_BIAS};
use crate::methods::{Outcome, Ranging, Refusal};
use crate::smoother::{Landmark, Origin};

/// A range against its prediction. Its Jacobian is in `Guarded::row`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Innovation {
    pub value_m: f64,
    pub state_variance_m2: f64,
    pub noise_variance_m2: f64,
    /// The part of the noise that comes from linearising.
    pub curvature_variance_m2: f64,
}

impl Innovation {
    pub(super) fn sigma_m(&self) -> f64 {
        (self.state_variance_m2 + self.noise_variance_m2).sqrt()
    }

    pub(super) fn sigmas(&self) -> f64 {
        self.value_m / self.sigma_m()
    }
}

impl Guarded {
    pub(super) fn range_from_vehicle(
        &mut self,
        tag: usize,
        lever_arm_m: Vector3<f64>,
        ranging: &Ranging,
    ) -> Outcome {
        let node = ranging.to.index;
        let antenna = self.vehicle.antenna(&self.state, lever_arm_m);
        let variance_m2 = self.loudness.factor() * ranging.variance_m2 + antenna.extra_variance_m2;
        let place = self.history.place(&self.vehicle, &antenna);
        let frame = Keyframe {
            time_s: ranging.time_s,
            partner_m: antenna.position_m,
            partner_variance_m2: self.state.block(POSITION, POSITION).diagonal(),
            place: Some(place),
            range_m: ranging.range_m,
            variance_m2,
        };
        let landmark = self.tracks.get(&node).and_then(|track| track.landmark);
        let outcome = landmark.map_or(Ok(()), |landmark| {
            self.localise(tag, &End::tag(&antenna), &landmark, ranging, variance_m2)
        });
        if self.recovery.is_adrift() {
            return Err(Refusal::Unusable);
        }
        self.history.add_range(place, Origin::Tag(tag), node, ranging.range_m, variance_m2);
        self.feed_search(node, frame);
        outcome
    }

    /// Corrects the filter by a range from the vehicle to a landmark, and keeps watch on both.
    fn localise(
        &mut self,
        tag_index: usize,
        tag: &End,
        landmark: &Landmark,
        ranging: &Ranging,
        variance_m2: f64,
    ) -> Outcome {
        let end = landmark.end_at(self.state.mean());
        let innovation = self.innovation(tag, &end, ranging.range_m, variance_m2);
        let track = self.tracks.get_mut(&ranging.to.index).ok_or(Refusal::Unusable)?;
        let multipath = track.multipath();
        track.health.record(
            ranging.time_s,
            innovation.value_m / (innovation.sigma_m().powi(2) + multipath.variance_m2).sqrt(),
        );
        let is_blocked = track.is_doubted() && !track.health.agrees();
        self.notice_drifting_off(&innovation, ranging.time_s);
        let outcome = if is_blocked || self.recovery.is_adrift() {
            Err(Refusal::Outlier)
        } else {
            self.correct(&innovation, multipath)
        };
        if !is_blocked {
            self.loudness.observe(
                innovation.value_m,
                innovation.state_variance_m2,
                ranging.variance_m2,
            );
        }
        if let (Ok(()), Some(track)) = (outcome, self.tracks.get_mut(&ranging.to.index)) {
            // Scaled to the noise, so that a moment of great uncertainty does not outweigh the rest.
            if self.config.guards.correlation {
                track.persistence.observe(tag_index, innovation.sigmas() * variance_m2.sqrt());
            }
            track.baselines.add(end.position_m - tag.position_m);
        }
        if self.config.guards.recover {
            self.watch_vehicle(tag, &end, ranging, &innovation);
            self.watch_node(ranging.to.index);
        }
        outcome
    }

    pub(super) fn range_between_nodes(&mut self, nodes: [usize; 2], ranging: &Ranging) -> Outcome {
        let variance_m2 = self.loudness.factor() * ranging.variance_m2;
        let place =
            self.history.place(&self.vehicle, &self.vehicle.antenna(&self.state, Vector3::zeros()));
        self.history.add_range(
            place,
            Origin::Node(nodes[0]),
            nodes[1],
            ranging.range_m,
            variance_m2,
        );
        match self.trusted_ends(nodes) {
            [Some(from), Some(to)] => {
                let innovation = self.innovation(&from, &to, ranging.range_m, variance_m2);
                return self.correct(&innovation, Multipath::default());
            }
            [Some(partner), None] => self
                .feed_search(nodes[1], self.keyframe_from(&partner, ranging.range_m, variance_m2)),
            [None, Some(partner)] => self
                .feed_search(nodes[0], self.keyframe_from(&partner, ranging.range_m, variance_m2)),
            [None, None] => {
                let distance_m = self.context().distance_m(ranging.range_m);
                let mut pair = self
                    .tracks
                    .iter_mut()
                    .filter(|(node, _)| nodes.contains(node))
                    .filter_map(|(_, track)| track.search.as_mut());
                let (first, second) = pair.next().zip(pair.next()).ok_or(Refusal::Unusable)?;
                first.observe_pair(second, distance_m, variance_m2);
            }
        }
        Ok(())
    }

    pub(super) fn trusted_ends(&self, nodes: [usize; 2]) -> [Option<End>; 2] {
        nodes.map(|node| Some(self.tracks.get(&node)?.trusted()?.end_at(self.state.mean())))
    }

    pub(super) fn keyframe_from(&self, partner: &End, range_m: f64, variance_m2: f64) -> Keyframe {
        Keyframe {
            time_s: self.vehicle.now_s(),
            partner_m: partner.position_m,
            partner_variance_m2: partner
                .first_state
                .map_or_else(Vector3::zeros, |first| self.state.block(first, first).diagonal()),
            place: None,
            range_m: range_m - partner.offset_state.map_or(0.0, |index| self.state.mean()[index]),
            variance_m2,
        }
    }

    pub(super) fn feed_search(&mut self, node: usize, frame: Keyframe) {
        let context = self.context();
        let Some(track) = self.tracks.get_mut(&node) else { return };
        if track.landmark.is_none() {
            track.search.get_or_insert_with(|| Search::new(f64::MIN));
        }
        let Some(search) = &mut track.search else { return };
        search.observe(frame, &context, &self.config);
        if search.is_due(frame.time_s) {
            self.verify(node);
        }
    }

    fn innovation(&mut self, from: &End, to: &End, range_m: f64, variance_m2: f64) -> Innovation {
        let value_m = range_m - reading_m(self.state.mean(), from, to, &mut self.row);
        self.weigh(from, to, value_m, variance_m2)
    }

    pub(super) fn weigh(&self, from: &End, to: &End, value_m: f64, variance_m2: f64) -> Innovation {
        let curvature_variance_m2 = curvature_variance_m2(&self.state, from, to);
        Innovation {
            value_m,
            state_variance_m2: self.state.variance_of(&self.row).max(0.0),
            noise_variance_m2: variance_m2 + curvature_variance_m2,
            curvature_variance_m2,
        }
    }

    /// A gated Kalman update, weighted by the same loss as the least squares.
    pub(super) fn correct(&mut self, innovation: &Innovation, multipath: Multipath) -> Outcome {
        let sigmas = innovation.sigmas();
        if !(-GATE_SIGMAS..=GATE_SIGMAS).contains(&sigmas) {
            return Err(Refusal::Outlier);
        }
        let weight = robust_weight(multipath.narrowing(sigmas) * sigmas.powi(2));
        self.state.update(&self.row, innovation.value_m, innovation.noise_variance_m2 / weight);
        Ok(())
    }

    pub(super) fn context(&self) -> Context {
        let motion = &self.config.motion;
        Context {
            time_s: self.vehicle.now_s(),
            position_m: self.state.point(POSITION),
            position_variance_m2: Vector3::from_fn(|axis, _| self.state.variance(POSITION + axis)),
            drift: (self.vehicle.motion() == Motion::Odometry).then(|| Drift {
                position_m2_s: motion.odometry_sigma_m_sqrt_s.powi(2),
                yaw_rad2_s: motion.yaw_sigma_rad_sqrt_s.powi(2),
                yaw_rate_rad2_s2: self.state.variance(YAW_RATE_BIAS),
            }),
            range_scale: (1.0 + self.state.mean()[RANGE_SCALE]).max(0.1),
            range_offset_m: self.state.mean()[RANGE_OFFSET],
        }
    }
}
