//! A beacon that has been heard but not placed: the paper's initialisation and its two baselines.

use nalgebra::{Matrix3, Vector3};
use rand_pcg::Pcg64Mcg;

use super::intersection::Intersection;
use crate::estimation::methods::parts::{Joint, Side};
use crate::estimation::mixture::{
    AZIMUTH_FACTOR, Arc, Cloud, Likelihood, Places, Scores, summarise,
};
use crate::estimation::search::{Multilateration, Sphere};
use crate::types::config::{CompositeSettings, Initialisation};
use crate::types::estimate::{Beacon, Hypothesis};
use crate::types::estimator::Ranging;
use crate::types::measurement::NodeId;

/// `plain` gives each axis a variance of this times a range's sigma.
const PLAIN_VARIANCE_M: f64 = 10.0;
/// After this many circles that miss the first, it is taken for an outlier.
const MAX_MISSES: u32 = 50;
const TRILATERATION_RANGES: usize = 10;
/// Trilateration waits while a second place costs less than this more.
const ALTERNATIVE_COST: f64 = 9.0;
const PARTICLES: usize = 360;
const RING_MARKERS: usize = 36;
const LEVEL: Vector3<f64> = Vector3::new(1.0, 1.0, 0.0);

enum Evidence {
    /// With `augmented`, the joint Gaussian holds its centre as the node's one point.
    First {
        circle: Sphere,
        misses: u32,
    },
    Circles(Vec<Sphere>),
    Cloud(Cloud),
}

pub(super) struct Pending {
    id: NodeId,
    latest: Sphere,
    evidence: Evidence,
}

impl Pending {
    /// The particles, or else the ring of the latest range.
    pub(super) fn beacon(&self) -> Beacon {
        let Sphere { centre_m, radius_m, variance_m2 } = self.latest;
        let on_ring = |angle_rad: f64| Hypothesis {
            position_m: centre_m + radius_m * Vector3::new(angle_rad.cos(), angle_rad.sin(), 0.0),
            weight: 1.0 / RING_MARKERS as f64,
        };
        let ring = || Arc::circle(RING_MARKERS, AZIMUTH_FACTOR).angles_rad().map(on_ring).collect();
        let (best_m, hypotheses) = match &self.evidence {
            Evidence::Cloud(cloud) => (cloud.heaviest_m(), cloud.hypotheses()),
            _ => (on_ring(std::f64::consts::PI).position_m, ring()),
        };
        summarise(
            self.id.clone(),
            best_m,
            Matrix3::from_diagonal(&(LEVEL * variance_m2)),
            hypotheses,
        )
    }
}

/// One range to a pending beacon, and the filter that it is to enter.
pub(super) struct Context<'a> {
    pub joint: &'a mut Joint,
    pub settings: &'a CompositeSettings,
    pub scores: &'a mut Scores,
    pub random: &'a mut Pcg64Mcg,
    pub tag: Side,
    pub ranging: &'a Ranging<'a>,
}

impl Context<'_> {
    fn circle(&self) -> Sphere {
        Sphere {
            centre_m: self.joint.position_m(self.tag),
            radius_m: self.joint.distance_of_m(self.ranging.range_m),
            variance_m2: self.ranging.variance_m2,
        }
    }

    fn likelihood(&self) -> Likelihood {
        let Sphere { radius_m, variance_m2, .. } = self.circle();
        Likelihood {
            range_m: radius_m,
            variance_m2: self.settings.attenuation * variance_m2,
            robust: true,
        }
    }

    /// The paper's t₁.
    fn baseline_m(&self) -> f64 {
        self.settings.baseline_sigmas * self.ranging.variance_m2.sqrt()
    }

    pub(super) fn begin(&mut self) -> Pending {
        let circle = self.circle();
        if self.settings.initialisation == Initialisation::Augmented {
            self.joint.push_point_on(self.tag, circle.centre_m);
            self.joint.hold_points(self.ranging.to, 1);
        }
        let evidence = match self.settings.initialisation {
            Initialisation::Augmented | Initialisation::Plain => {
                Evidence::First { circle, misses: 0 }
            }
            Initialisation::Trilateration => Evidence::Circles(vec![circle]),
            Initialisation::Particles => {
                let range = self.likelihood();
                Evidence::Cloud(Cloud::new(
                    circle.centre_m,
                    range,
                    [0.0; 2],
                    PARTICLES,
                    LEVEL,
                    self.random,
                ))
            }
        };
        Pending { id: self.ranging.to.id.clone(), latest: circle, evidence }
    }

    /// `None` once the beacon has entered the filter.
    pub(super) fn feed(&mut self, mut pending: Pending) -> Option<Pending> {
        pending.latest = self.circle();
        let placed = match &mut pending.evidence {
            Evidence::First { misses: MAX_MISSES, .. } => return Some(self.begin()),
            Evidence::First { circle, misses } => self.intersect(*circle, misses),
            Evidence::Circles(circles) => self.trilaterate(circles),
            Evidence::Cloud(cloud) => self.filter_particles(cloud),
        };
        placed.is_none().then_some(pending)
    }

    fn intersect(&mut self, mut first: Sphere, misses: &mut u32) -> Option<()> {
        let old = self.joint.side(crate::types::estimator::Source::Node(self.ranging.to));
        first.centre_m = old.map_or(first.centre_m, |old| self.joint.position_m(old));
        let circles = [first, self.circle()];
        let moved_m = (circles[1].centre_m - first.centre_m).norm();
        if moved_m <= self.baseline_m() {
            return None;
        }
        *misses += u32::from((circles[1].radius_m - first.radius_m).abs() > moved_m);
        for point in Intersection::both(circles)? {
            match old {
                Some(old) => self.push_correlated(&point, [old, self.tag], circles),
                None => {
                    self.joint.push_point_on(Side::Anchor(point.position_m), point.position_m);
                    let variance_m2 = PLAIN_VARIANCE_M * first.variance_m2.sqrt();
                    self.add_noise(&Matrix3::from_diagonal(&(LEVEL * variance_m2)));
                }
            }
        }
        self.joint.hold_points(self.ranging.to, 2);
        Some(())
    }

    /// Eq. 9: the point's error follows those of both centres, and of the calibration.
    fn push_correlated(&mut self, point: &Intersection, centres: [Side; 2], circles: [Sphere; 2]) {
        for axis in 0..3 {
            let mut row = Vec::new();
            for circle in 0..2 {
                let slope = point.by_radius[circle][axis];
                self.joint.push_terms(centres[circle], slope * point.outward[circle], &mut row);
                let by_calibration = self.joint.calibration_row(circles[circle].radius_m);
                row.extend(by_calibration.iter().map(|(index, effect)| (*index, -slope * effect)));
            }
            self.joint.navigator.ekf.gaussian.push_dependent(point.position_m[axis], &row, 0.0);
        }
        self.add_noise(&point.range_noise_m2(circles));
    }

    fn trilaterate(&mut self, circles: &mut Vec<Sphere>) -> Option<()> {
        let circle = self.circle();
        if (circle.centre_m - circles.last()?.centre_m).norm() < self.baseline_m() / 2.0 {
            return None;
        }
        circles.push(circle);
        if circles.len() < TRILATERATION_RANGES {
            return None;
        }
        let fits = Multilateration::new(circles, true).minima([]);
        circles.remove(0);
        let is_clear = fits
            .get(1)
            .is_none_or(|alternative| alternative.cost > fits[0].cost + ALTERNATIVE_COST);
        is_clear.then(|| self.place(fits[0].point, &fits[0].covariance))
    }

    fn filter_particles(&mut self, cloud: &mut Cloud) -> Option<()> {
        let range = self.likelihood();
        cloud.update(self.circle().centre_m, range, self.scores, self.random);
        let (mean_m, covariance_m2) = cloud.gaussian(range.variance_m2)?;
        self.place(mean_m, &covariance_m2);
        Some(())
    }

    /// One hypothesis, whose covariance is relative to the vehicle.
    fn place(&mut self, position_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) {
        self.joint.push_point_on(self.tag, position_m);
        self.add_noise(covariance_m2);
        self.joint.hold_points(self.ranging.to, 1);
    }

    /// To the point last pushed.
    fn add_noise(&mut self, covariance_m2: &Matrix3<f64>) {
        self.joint
            .navigator
            .ekf
            .gaussian
            .add_block_noise(self.joint.navigator.ekf.gaussian.len() - 3, covariance_m2);
    }
}
