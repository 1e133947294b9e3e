//! The particles' poses and weights, and the motion model that proposes them (§II).

use nalgebra::{Matrix3, SymmetricEigen, UnitComplex, Vector3};
use rand::RngExt;
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use crate::estimation::methods::parts::{Course, Leg};
use crate::estimation::models::LONGEST_PREDICTION_S;
use crate::math::rotation::{UNKNOWN_YAW_VARIANCE_RAD2, yaw_rotation};
use crate::types::config::{Config, MotionSettings};
use crate::types::estimate::Pose;
use crate::types::estimator::{OdometryStep, Start};

/// Longer legs are sampled even with no range, so that heading noise bends the path.
const LONGEST_LEG_S: f64 = 1.0;

#[derive(Clone, Copy, Debug)]
struct Particle {
    position_m: Vector3<f64>,
    /// The turn from the odometry's frame to the map.
    heading: UnitComplex<f64>,
}

fn turned(heading: UnitComplex<f64>, vector: Vector3<f64>) -> Vector3<f64> {
    (heading * vector.xy()).push(vector.z)
}

/// The weighted mean and spread of the particles.
#[derive(Clone, Copy, Debug)]
struct Summary {
    mean: Particle,
    covariance_m2: Matrix3<f64>,
    heading_variance_rad2: f64,
}

enum Heading {
    /// No odometry yet. Holds the start's yaw and its variance.
    Awaited(f64, f64),
    Unknown,
    Known,
}

pub(super) struct Paths {
    particles: Vec<Particle>,
    /// They sum to one.
    pub weights: Vec<f64>,
    summary: Summary,
    heading: Heading,
    course: Course,
    /// The travel that the particles have been moved by.
    sampled: Leg,
    settings: MotionSettings,
    /// One for each axis in use.
    pub axes: Vector3<f64>,
}

fn normal_vector(axes: Vector3<f64>, random: &mut Pcg64Mcg) -> Vector3<f64> {
    axes.map(|axis| if axis == 0.0 { 0.0 } else { axis * random.sample::<f64, _>(StandardNormal) })
}

impl Paths {
    pub(super) fn new(config: &Config, start: &Start, random: &mut Pcg64Mcg) -> Self {
        let count = config.methods.rbpf.particles;
        let spread = SymmetricEigen::new(start.position_covariance_m2);
        let sigmas_m = spread.eigenvalues.map(|variance_m2| variance_m2.max(0.0).sqrt());
        let start_m = start.position_m.unwrap_or_default();
        let mean = Particle { position_m: start_m, heading: UnitComplex::identity() };
        let particle = |_| {
            let offset_m =
                config.site.flatten(spread.eigenvectors * normal_vector(sigmas_m, random));
            Particle { position_m: start_m + offset_m, ..mean }
        };
        Self {
            particles: (0..count).map(particle).collect(),
            weights: vec![1.0 / count as f64; count],
            summary: Summary {
                mean,
                covariance_m2: start.position_covariance_m2,
                heading_variance_rad2: 0.0,
            },
            heading: start.yaw_rad.map_or(Heading::Unknown, |yaw_rad| {
                Heading::Awaited(yaw_rad, start.yaw_variance_rad2)
            }),
            course: Course::new(start.time_s),
            sampled: Leg::default(),
            settings: config.motion,
            axes: config.site.flatten(Vector3::repeat(1.0)),
        }
    }

    pub(super) fn follows_odometry(&self) -> bool {
        matches!(self.heading, Heading::Known) && self.course.live_step().is_some()
    }

    pub(super) fn odometry(&mut self, step: &OdometryStep, random: &mut Pcg64Mcg) {
        self.course.odometry(step);
        if let Heading::Awaited(yaw_rad, variance_rad2) = self.heading {
            self.adopt_heading(yaw_rad, variance_rad2, random);
        } else if self.leg().duration_s > LONGEST_LEG_S {
            self.advance(step.time_s, random);
            self.summarise();
        }
    }

    pub(super) fn knows_heading(&self) -> bool {
        !matches!(self.heading, Heading::Unknown)
    }

    pub(super) fn adopt_heading(
        &mut self,
        heading_rad: f64,
        variance_rad2: f64,
        random: &mut Pcg64Mcg,
    ) {
        self.advance(self.course.now_s, random);
        for particle in &mut self.particles {
            let noise: f64 = random.sample(StandardNormal);
            particle.heading = UnitComplex::new(heading_rad + noise * variance_rad2.sqrt());
        }
        self.heading = Heading::Known;
        self.summarise();
    }

    /// The travel not yet sampled. With no heading, the odometry says nothing.
    fn leg(&self) -> Leg {
        let leg = self.course.travel.since(&self.sampled);
        match self.heading {
            Heading::Known => leg,
            _ => Leg { displacement_m: Vector3::zeros(), blind_s: leg.duration_s, ..leg },
        }
    }

    /// Per axis: the odometry's noise, and a random walk while there is none.
    fn variance_m2(&self, leg: &Leg) -> f64 {
        self.settings.odometry_sigma_m_sqrt_s.value.powi(2)
            * (leg.duration_s - leg.blind_s).max(0.0)
            + self.settings.random_walk_sigma_m_sqrt_s.value.powi(2)
                * leg.blind_s.min(LONGEST_PREDICTION_S)
    }

    /// Draws each particle's pose at this time. Noise is drawn once a leg, not once a message.
    pub(super) fn advance(&mut self, time_s: f64, random: &mut Pcg64Mcg) {
        self.course.advance(time_s);
        let leg = self.leg();
        self.sampled = self.course.travel;
        let sigmas_m = self.axes * self.variance_m2(&leg).sqrt();
        let sigma_rad = self.settings.yaw_sigma_rad_sqrt_s.value * leg.duration_s.sqrt();
        for Particle { position_m, heading } in &mut self.particles {
            *position_m += turned(*heading, leg.displacement_m) + normal_vector(sigmas_m, random);
            // The Cayley transform: a turn by this small angle, with no sine or cosine.
            let half = sigma_rad * random.sample::<f64, _>(StandardNormal) / 2.0;
            let turn = nalgebra::Complex::new(1.0 - half * half, 2.0 * half) / (1.0 + half * half);
            *heading *= UnitComplex::new_unchecked(turn);
        }
    }

    /// Each particle's place of a tag.
    pub(super) fn tags_m(&self, lever_arm_m: Vector3<f64>) -> impl Iterator<Item = Vector3<f64>> {
        let lever_arm_m = match self.follows_odometry() {
            true => (self.course.attitude() * lever_arm_m).component_mul(&self.axes),
            false => Vector3::z() * lever_arm_m.z,
        };
        self.particles
            .iter()
            .map(move |particle| particle.position_m + turned(particle.heading, lever_arm_m))
    }

    pub(super) fn resample(&mut self, draws: &[usize]) {
        self.particles = draws.iter().map(|index| self.particles[*index]).collect();
        self.weights.fill(1.0 / draws.len() as f64);
    }

    /// Call it after the particles or their weights have changed.
    pub(super) fn summarise(&mut self) {
        let origin_m = self.particles[0].position_m;
        let (mut mean_m, mut square_m2) = (Vector3::zeros(), Matrix3::zeros());
        let mut heading = nalgebra::Complex::new(0.0, 0.0);
        for (particle, weight) in self.particles.iter().zip(&self.weights) {
            let offset_m = particle.position_m - origin_m;
            mean_m += *weight * offset_m;
            square_m2 += *weight * offset_m * offset_m.transpose();
            heading += particle.heading.complex() * weight;
        }
        self.summary = Summary {
            mean: Particle {
                position_m: origin_m + mean_m,
                heading: UnitComplex::new(heading.arg()),
            },
            covariance_m2: square_m2 - mean_m * mean_m.transpose(),
            heading_variance_rad2: 2.0 * (1.0 - heading.norm()).max(0.0),
        };
    }

    pub(super) fn pose(&self) -> Pose {
        let (Summary { mean, covariance_m2, heading_variance_rad2 }, leg) =
            (self.summary, self.leg());
        let step = self.course.live_step().filter(|_| self.follows_odometry());
        // A step's noise over a tenth of a second, or else a walk's over one.
        let speed_variance_m2_s2 = match step {
            Some(_) => self.settings.odometry_sigma_m_sqrt_s.value.powi(2) / 0.1,
            None => self.settings.random_walk_sigma_m_sqrt_s.value.powi(2),
        };
        let each_axis = |variance| Matrix3::from_diagonal(&(self.axes * variance));
        Pose {
            time_s: self.course.now_s,
            position_m: mean.position_m + turned(mean.heading, leg.displacement_m),
            orientation: yaw_rotation(mean.heading.angle()) * self.course.attitude(),
            position_covariance_m2: covariance_m2 + each_axis(self.variance_m2(&leg)),
            yaw_variance_rad2: step.map_or(UNKNOWN_YAW_VARIANCE_RAD2, |_| heading_variance_rad2),
            velocity_m_s: step
                .map_or_else(Vector3::zeros, |step| turned(mean.heading, step.velocity_m_s)),
            velocity_covariance_m2_s2: each_axis(speed_variance_m2_s2),
            ..Pose::default()
        }
    }
}
