//! The Rao-Blackwellised particle filter of Blanco et al.: sampled paths, each with its own map.

mod belief;
mod paths;
mod sog;

use std::collections::BTreeMap;
use std::sync::Arc;

use nalgebra::Vector3;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use self::belief::{Belief, Conditional, sample_likelihood};
use self::paths::Paths;
use self::sog::{Sog, density};
use super::parts::{Feature, Method, unsupported};
use crate::estimation::methods::parts::Point;
use crate::estimation::mixture::{
    Cloud, Scores, elevation_limits_rad, normalise, systematic_draws,
};
use crate::estimation::models::MIN_DISTANCE_M;
use crate::estimation::search::Sphere;
use crate::types::config::{Config, ConfigError, HalfSpace, ParticleMap};
use crate::types::estimate::{Beacon, Pose};
use crate::types::estimator::{
    Estimator, Node, OdometryStep, Outcome, Ranging, Refusal, Setup, Source,
};
use crate::types::measurement::Altitude;
use crate::types::notice::{Event, Events, Notice};

/// Modes or samples over all particles and beacons: about 200 MB. New beacons wait for room.
const MAX_MODES: usize = 2_000_000;

struct Rbpf {
    config: Config,
    paths: Paths,
    /// By node index.
    map: BTreeMap<usize, Belief>,
    likelihoods: Vec<f64>,
    scores: Scores,
    random: Pcg64Mcg,
    is_crowded: bool,
    resamplings: u64,
}

/// What a new beacon takes of `MAX_MODES`, at most.
fn new_beacon_size(config: &Config) -> (&'static str, usize) {
    let settings = &config.methods.rbpf;
    match settings.map {
        ParticleMap::SumOfGaussians => ("rbpf.max_modes", settings.particles * settings.max_modes),
        ParticleMap::MonteCarlo => ("rbpf.samples", settings.particles * settings.samples),
    }
}

pub(super) fn build(setup: &Setup) -> Result<Box<dyn Method>, ConfigError> {
    let (config, settings) = (setup.config, &setup.config.methods.rbpf);
    if let (key, size @ MAX_MODES..) = new_beacon_size(config) {
        let cause = format!("times `rbpf.particles` is {size}, and must be under {MAX_MODES}");
        return Err(ConfigError::bad_value(key, cause));
    }
    if config.site.planar && settings.half_space != HalfSpace::Either {
        return Err(ConfigError::bad_value(
            "rbpf.half_space",
            "has no meaning where `dimensions` is 2",
        ));
    }
    let mut random = Pcg64Mcg::seed_from_u64(settings.seed as u64);
    let paths = Paths::new(config, &setup.start, &mut random);
    let loaded = setup.map.iter().map(|(node, beacon)| {
        let covariance_m2 =
            beacon.covariance_m2.component_mul(&(paths.axes * paths.axes.transpose()));
        let known =
            Conditional::Sog(Sog::single(Point { mean_m: beacon.position_m, covariance_m2 }));
        let by_particle = std::iter::repeat_n(Arc::new(known), settings.particles).collect();
        (node.index, Belief { id: node.id.clone(), by_particle })
    });
    Ok(Box::new(Rbpf {
        config: config.clone(),
        map: loaded.collect(),
        paths,
        likelihoods: Vec::new(),
        scores: Scores::default(),
        random,
        is_crowded: false,
        resamplings: 0,
    }))
}

impl Rbpf {
    /// §III-A. `range` is centred on the tag's lever arm.
    fn insert(&mut self, node: &Node, range: Sphere) -> Outcome {
        let taken: usize = self.map.values().map(Belief::size).sum();
        self.is_crowded = taken + new_beacon_size(&self.config).1 > MAX_MODES;
        if self.is_crowded {
            return Err(Refusal::Unusable);
        }
        let (settings, axes) = (self.config.methods.rbpf, self.paths.axes);
        let band_rad = self.band_rad(range);
        let tags_m = self.paths.tags_m(range.centre_m);
        let by_particle = match settings.map {
            ParticleMap::SumOfGaussians => {
                let shell =
                    Sog::shell(range, band_rad, settings.spacing_m, settings.max_modes, axes);
                tags_m.map(|tag_m| Arc::new(Conditional::Sog(shell.moved_to(tag_m)))).collect()
            }
            ParticleMap::MonteCarlo => {
                let cloud = |tag_m| {
                    Cloud::new(
                        tag_m,
                        sample_likelihood(range, settings.noise),
                        band_rad,
                        settings.samples,
                        axes,
                        &mut self.random,
                    )
                };
                tags_m.map(cloud).map(Conditional::Cloud).map(Arc::new).collect()
            }
        };
        self.map.insert(node.index, Belief { id: node.id.clone(), by_particle });
        Ok(())
    }

    /// The elevations that the height bounds and the half-space prior leave.
    fn band_rad(&self, range: Sphere) -> [f64; 2] {
        let height_m = self.paths.pose().position_m.z + range.centre_m.z;
        let band_rad = elevation_limits_rad(
            height_m,
            range.radius_m,
            range.variance_m2.sqrt(),
            &self.config.site,
        );
        band_rad.map(|limit_rad| match self.config.methods.rbpf.half_space {
            HalfSpace::Either => limit_rad,
            HalfSpace::Above => limit_rad.max(0.0),
            HalfSpace::Below => limit_rad.min(0.0),
        })
    }

    /// Updates each particle's map and weight (eqs. 3 and 12). `range` is centred on the lever arm.
    fn observe(&mut self, node: &Node, range: Sphere) {
        let noise = self.config.methods.rbpf.noise;
        let Self { paths, map, likelihoods, scores, random, .. } = self;
        let ranges = || paths.tags_m(range.centre_m).map(|centre_m| Sphere { centre_m, ..range });
        likelihoods.clear();
        if let Some(anchor_m) = node.anchor_m {
            likelihoods.extend(
                ranges()
                    .map(|range| density(noise, range.residual(anchor_m).1, range.variance_m2).0),
            );
        } else if let Some(belief) = map.get_mut(&node.index) {
            let conditionals = belief.by_particle.iter_mut().map(Arc::make_mut);
            likelihoods.extend(
                conditionals
                    .zip(ranges())
                    .map(|(it, range)| it.update(range, noise, scores, random)),
            );
        }
        paths.weights.iter_mut().zip(likelihoods).for_each(|(weight, seen)| *weight *= *seen);
        normalise(&mut paths.weights);
    }

    fn resample_if_due(&mut self) {
        if let Some(draws) = systematic_draws(&self.paths.weights, &mut self.random) {
            self.paths.resample(&draws);
            self.map.values_mut().for_each(|belief| belief.resample(&draws));
            self.resamplings += 1;
        }
    }
}

impl Method for Rbpf {
    fn knows_heading(&self) -> bool {
        self.paths.knows_heading()
    }

    fn adopt_heading(&mut self, heading_rad: f64, variance_rad2: f64) {
        self.paths.adopt_heading(heading_rad, variance_rad2, &mut self.random);
    }
}

impl Estimator for Rbpf {
    fn odometry(&mut self, step: &OdometryStep) {
        self.paths.odometry(step, &mut self.random);
    }

    fn altitude(&mut self, _: &Altitude) -> Outcome {
        Err(Refusal::Unusable)
    }

    fn range(&mut self, ranging: &Ranging) -> Outcome {
        // A range between beacons would break their independence given the path (eq. 2).
        let Source::Tag { lever_arm_m, .. } = ranging.from else { return Err(Refusal::Unusable) };
        // Resampling only now keeps the weights that tell which map is best.
        self.resample_if_due();
        self.paths.advance(ranging.time_s, &mut self.random);
        let unturned_m: Vector3<f64> = lever_arm_m * f64::from(!self.paths.follows_odometry());
        let range = Sphere {
            centre_m: lever_arm_m,
            radius_m: ranging.range_m.max(MIN_DISTANCE_M),
            variance_m2: ranging.variance_m2 + unturned_m.xy().norm_squared() / 2.0,
        };
        let mut outcome = Ok(());
        if ranging.to.anchor_m.is_some() || self.map.contains_key(&ranging.to.index) {
            self.observe(ranging.to, range);
        } else {
            outcome = self.insert(ranging.to, range);
        }
        self.paths.summarise();
        outcome
    }

    fn pose(&self) -> Option<Pose> {
        Some(self.paths.pose())
    }

    fn beacons(&self) -> Vec<Beacon> {
        let path_m2 = self.paths.pose().position_covariance_m2;
        self.map.values().map(|belief| belief.beacon(&self.paths.weights, path_m2)).collect()
    }

    fn notices(&self) -> Vec<Notice> {
        use Feature::*;
        let mut advice = unsupported(
            &self.config,
            &[CommonCalibration, NodeOffsets, YawRateBias, KnownDistances],
        );
        if !self.paths.follows_odometry() {
            advice.push(Notice::OfMethod("method `rbpf` is built for odometry, and follows none now: its particles walk at random".to_owned()));
        }
        if self.is_crowded {
            let (key, _) = new_beacon_size(&self.config);
            advice.push(Notice::OfMethod(format!(
                "a new beacon is waiting for room: lower `{key}` or `rbpf.particles`"
            )));
        }
        advice
    }

    fn events(&self) -> Events {
        Events::from([(Event::Resampled, self.resamplings)])
    }
}
