//! Carries the vehicle forward, on odometry or without, and changes between the two.

use nalgebra::Matrix3;

use super::*;

/// Beyond this the position says nothing about the heading.
const LOCALISED_VARIANCE_M2: f64 = 4.0;

impl Vehicle {
    /// Whether advancing to this time would give up on the odometry.
    pub(crate) fn odometry_expires_before(&self, time_s: f64) -> bool {
        self.motion == Motion::Odometry
            && self.last_step.is_some_and(|step| step.expires_s < time_s)
    }

    /// Moves the clock on. Call it before using a range.
    pub(crate) fn advance(&mut self, state: &mut Gaussian, time_s: f64) {
        if self.odometry_expires_before(time_s) {
            self.start_coasting(state);
        }
        if time_s - self.now_s > VELOCITY_LIFE_S && self.motion != Motion::Odometry {
            self.stand_still(state, Vector3::repeat(1.0));
        }
        self.now_s = self.now_s.max(time_s);
        if let Motion::Coasting(model) = self.motion {
            self.coast(state, model, (self.now_s - self.state_time_s).min(LONGEST_PREDICTION_S));
            self.state_time_s = self.now_s;
        }
    }

    pub(crate) fn odometry(&mut self, state: &mut Gaussian, step: &OdometryStep) {
        self.advance(state, step.time_s);
        self.odometer_m += step.displacement_m;
        if self.motion == Motion::Odometry {
            self.follow(state, step);
        } else if self.settle_heading(state, step) {
            self.heading = Heading::Known;
            self.motion = Motion::Odometry;
        }
        self.last_step = Some(*step);
    }

    /// Stops following the odometry until its heading has been found again.
    pub(crate) fn forget_heading(&mut self, state: &mut Gaussian) {
        if self.motion == Motion::Odometry {
            self.start_coasting(state);
        }
        self.heading = Heading::Searching(HeadingSearch::default());
        state.reset(HEADING, state.mean()[HEADING], UNKNOWN_YAW_VARIANCE_RAD2);
    }

    /// Follows the odometry from here, by a heading that was found elsewhere. Call it right after a step.
    pub(crate) fn adopt_heading(
        &mut self,
        state: &mut Gaussian,
        heading_rad: f64,
        variance_rad2: f64,
    ) {
        state.reset(HEADING, heading_rad, variance_rad2);
        (self.heading, self.motion) = (Heading::Known, Motion::Odometry);
    }

    /// Drops the velocity along the axes that are one, and covers it by the covariance instead.
    pub(crate) fn stand_still(&self, state: &mut Gaussian, axes: Vector3<f64>) {
        let dropped_m_s = state.point(VELOCITY).component_mul(&axes);
        state.set_point(VELOCITY, state.point(VELOCITY) - dropped_m_s);
        state.add_block_noise(VELOCITY, &(dropped_m_s * dropped_m_s.transpose()));
    }

    fn start_coasting(&mut self, state: &mut Gaussian) {
        self.restart_velocity(state, self.velocity_m_s(state));
        self.silenced_at_m = state.point(POSITION);
        self.motion = Motion::Coasting(self.settings.coasting);
    }

    /// Whether the odometry can take over from here.
    fn settle_heading(&mut self, state: &mut Gaussian, step: &OdometryStep) -> bool {
        let position_m = state.point(POSITION);
        let variance_m2 = (state.variance(POSITION) + state.variance(POSITION + 1)) / 2.0;
        match &mut self.heading {
            Heading::Awaited(yaw_rad) => {
                state.mean_mut()[HEADING] = *yaw_rad - yaw_of(&step.attitude);
                true
            }
            Heading::Searching(search) => {
                if step.unseen_displacement_m.is_some() {
                    *search = HeadingSearch::default();
                }
                let localised = variance_m2 < LOCALISED_VARIANCE_M2;
                let found = localised
                    .then(|| search.observe(self.odometer_m, position_m, variance_m2))
                    .flatten();
                found
                    .inspect(|&(heading_rad, variance_rad2)| {
                        state.reset(HEADING, heading_rad, variance_rad2)
                    })
                    .is_some()
            }
            Heading::Known => {
                // An odometry that restarted during its silence claims a move that was not made.
                let restarted = step.unseen_displacement_m.is_some_and(|claimed_m| {
                    let miss_m = turn_about_z(state.mean()[HEADING], claimed_m)
                        - (position_m - self.silenced_at_m);
                    miss_m.xy().norm() > 1.0 + 6.0 * variance_m2.sqrt() + 0.1 * claimed_m.norm()
                });
                if restarted {
                    self.forget_heading(state);
                }
                !restarted
            }
        }
    }

    fn follow(&mut self, state: &mut Gaussian, step: &OdometryStep) {
        let stepped_m = turn_about_z(state.mean()[HEADING], step.displacement_m);
        let moved_m = stepped_m + state.mean()[ODOMETRY_SCALE] * stepped_m.xy().push(0.0);
        state.set_point(POSITION, state.point(POSITION) + moved_m);
        if state.variance(ODOMETRY_SCALE) > 0.0 {
            state.shear(POSITION, ODOMETRY_SCALE, stepped_m.x);
            state.shear(POSITION + 1, ODOMETRY_SCALE, stepped_m.y);
        }
        state.shear(POSITION, HEADING, -moved_m.y);
        state.shear(POSITION + 1, HEADING, moved_m.x);
        self.add_position_noise(
            state,
            self.settings.odometry_sigma_m_sqrt_s.powi(2) * step.duration_s,
        );
        self.drift(state, step.duration_s);
        self.state_time_s = step.time_s;
    }

    fn coast(&self, state: &mut Gaussian, model: Coasting, duration_s: f64) {
        if duration_s <= 0.0 {
            return;
        }
        self.drift(state, duration_s);
        if model == Coasting::RandomWalk {
            return self.add_position_noise(
                state,
                self.settings.random_walk_sigma_m_sqrt_s.powi(2) * duration_s,
            );
        }
        state.set_point(POSITION, state.point(POSITION) + state.point(VELOCITY) * duration_s);
        for axis in 0..3 {
            let velocity_variance =
                self.axes[axis] * self.settings.acceleration_sigma_m_s_sqrt_s.powi(2) * duration_s;
            state.shear(POSITION + axis, VELOCITY + axis, duration_s);
            state.add_noise(
                POSITION + axis,
                POSITION + axis,
                velocity_variance * duration_s.powi(2) / 3.0,
            );
            state.add_noise(POSITION + axis, VELOCITY + axis, velocity_variance * duration_s / 2.0);
            state.add_noise(VELOCITY + axis, VELOCITY + axis, velocity_variance);
        }
    }

    fn add_position_noise(&self, state: &mut Gaussian, variance_m2: f64) {
        state.add_block_noise(POSITION, &Matrix3::from_diagonal(&(self.axes * variance_m2)));
    }

    /// The slow wander of the heading and of the altimeter's bias.
    fn drift(&self, state: &mut Gaussian, duration_s: f64) {
        if self.knows_heading() {
            if self.settings.yaw_rate_bias_sigma_rad_s > 0.0 {
                state.mean_mut()[HEADING] -= state.mean()[YAW_RATE_BIAS] * duration_s;
                state.shear(HEADING, YAW_RATE_BIAS, -duration_s);
            }
            state.add_noise(
                HEADING,
                HEADING,
                self.settings.yaw_sigma_rad_sqrt_s.powi(2) * duration_s,
            );
        }
        state.add_noise(
            ALTIMETER_BIAS,
            ALTIMETER_BIAS,
            self.altimeter.drift_m_sqrt_s.powi(2) * duration_s,
        );
    }
}
