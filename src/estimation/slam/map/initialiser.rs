//! The search for one beacon: its mixture, a spread-out sample of its ranges, and the latest verdict.

use nalgebra::{Matrix3, Vector3};

use crate::estimation::mixture::Quarantined;
use crate::estimation::search::{Sighting, Sphere, Verdict};
use crate::estimation::slam::smoother::Smoother;
use crate::math::Spread;
use crate::types::config::Config;
use crate::types::estimate::{Beacon, Hypothesis};

const FIRST_SPACING_M: f64 = 0.15;
/// Thinning stops widening the spacing here, so that new motion always gets in.
const MAX_SPACING_M: f64 = 5.0;
const MAX_KEYFRAMES: usize = 200;
const MIN_SIGHTINGS: usize = 10;
/// The first ranges give the shell that covers the beacon until there is a verdict.
const SHELL_RANGES: usize = 5;
/// How many of the mixture's modes seed a search.
const SEEDS: usize = 4;

#[derive(Clone)]
pub(super) struct BeaconInitialiser {
    pub mixture: Option<Quarantined>,
    /// Numbers of stored readings, oldest first.
    keyframes: Vec<usize>,
    /// The newest of them that a verdict has seen.
    examined: usize,
    spacing_m: f64,
    last_vehicle_m: Option<Vector3<f64>>,
    pub verdict: Option<Verdict>,
    /// What an earlier flight left ambiguous.
    pub hint: Option<Beacon>,
    /// Older ranges were to where the beacon used to be.
    pub since_s: f64,
    /// When its first range came.
    pub began_s: f64,
    pub due_s: f64,
    pub has_news: bool,
    /// The centre and the largest radius of the first ranges.
    shell: Option<Sphere>,
}

impl BeaconInitialiser {
    pub(super) fn new(since_s: f64, now_s: f64) -> Self {
        Self {
            mixture: None,
            keyframes: Vec::new(),
            examined: usize::MAX,
            spacing_m: FIRST_SPACING_M,
            last_vehicle_m: None,
            verdict: None,
            hint: None,
            since_s,
            began_s: now_s,
            due_s: now_s,
            has_news: false,
            shell: None,
        }
    }

    /// Keeps a reading, unless the vehicle has barely moved since the last. Returns whether it did.
    pub(super) fn offer(&mut self, number: usize, vehicle_m: Option<Vector3<f64>>) -> bool {
        let is_near = |(now_m, last_m): (Vector3<f64>, Vector3<f64>)| {
            (now_m - last_m).norm() < self.spacing_m
        };
        if vehicle_m.zip(self.last_vehicle_m).is_some_and(is_near)
            && self.keyframes.len() >= SHELL_RANGES
        {
            return false;
        }
        self.last_vehicle_m = vehicle_m.or(self.last_vehicle_m);
        if self.keyframes.len() >= MAX_KEYFRAMES {
            self.keyframes = self.keyframes.iter().copied().step_by(2).collect();
            self.spacing_m = (2.0 * self.spacing_m).min(MAX_SPACING_M);
        }
        self.keyframes.push(number);
        self.has_news = true;
        true
    }

    /// Corrects the mixture by GMC and TPU. `axis_rad` is the direction that its azimuths count from,
    /// and is `None` while the pose is too doubtful for more than a shell.
    pub(super) fn observe(&mut self, sighting: &Sighting, axis_rad: Option<f64>, config: &Config) {
        let sphere = sighting.sphere;
        if self.keyframes.len() <= SHELL_RANGES || self.shell.is_none() {
            let radius_m = self.shell.map_or(0.0, |shell| shell.radius_m).max(sphere.radius_m);
            self.shell = Some(Sphere { radius_m, ..sphere });
        }
        let Some(axis_rad) = axis_rad else { return };
        match &mut self.mixture {
            Some(mixture) => mixture.update(sphere.centre_m, sphere.radius_m, sphere.variance_m2),
            None if config.guards.mixture => {
                let centre_m2 = Matrix3::from_diagonal(&sighting.distortion_m2);
                let first = (sphere.radius_m, sphere.variance_m2);
                self.mixture =
                    Some(Quarantined::new((sphere.centre_m, centre_m2), first, axis_rad, config));
            }
            None => {}
        }
    }

    /// Reaches a verdict, if there are enough sightings. `ties` are sightings by known distances.
    pub(super) fn examine(
        &mut self,
        node: usize,
        (held_m, struck_until_s): (Option<Vector3<f64>>, f64),
        (ties, crowd): (Vec<Sighting>, Option<Spread>),
        smoother: &Smoother,
        config: &Config,
    ) -> Option<&Verdict> {
        self.has_news = false;
        // What is left of a pass that the window is dropping says less than the verdict did.
        if self.keyframes.last().is_some_and(|last| *last == self.examined)
            && self.keyframes.first().is_some_and(|first| smoother.has_dropped(*first))
        {
            return None;
        }
        self.examined = self.keyframes.last().copied().unwrap_or(usize::MAX);
        let (mut sightings, mut times_s) = (ties, Vec::new());
        for number in &self.keyframes {
            let seen = smoother.sighting((node, *number), struck_until_s);
            if let Some((sighting, time_s)) = seen.filter(|(_, time_s)| *time_s >= self.since_s) {
                sightings.push(sighting);
                times_s.push(time_s);
            }
        }
        if times_s.len() < MIN_SIGHTINGS {
            return None;
        }
        let earlier_m = self.verdict.iter().flat_map(|verdict| &verdict.fits).map(|fit| fit.point);
        let modes_m = self.mixture.iter().flat_map(|mixture| mixture.modes_m(SEEDS));
        let hinted_m =
            self.hint.iter().flat_map(|hint| &hint.hypotheses).take(SEEDS).map(|it| it.position_m);
        let seeds_m = held_m.into_iter().chain(earlier_m.take(2)).chain(modes_m).chain(hinted_m);
        let mut verdict = Verdict::reach(
            &sightings,
            seeds_m,
            (&config.site, smoother.noise().multipath_length_m),
        );
        self.hint.iter().for_each(|hint| verdict.keep_within(hint));
        if verdict.fits.len() > 1 {
            // Beacons stand among each other.
            let (reach_m, crowd) = (verdict.distance_m, crowd);
            let apart = |place_m: Vector3<f64>, crowd: Spread| {
                (place_m - crowd.centroid_m).norm_squared() / crowd.sigmas_m[2].powi(2).max(1.0)
            };
            verdict.favour(|it| {
                crowd.map_or(0.0, |crowd| apart(it, crowd))
                    + smoother.silence_cost(node, it, reach_m)
            });
        }
        if verdict.is_stale && held_m.is_none() {
            (self.since_s, self.spacing_m, self.mixture) =
                (times_s[times_s.len() / 2], FIRST_SPACING_M, None);
        }
        Some(self.verdict.insert(verdict))
    }

    /// Whether another place than this explains all of its ranges, the newest too.
    pub(super) fn fits_elsewhere(&self, held_m: Vector3<f64>) -> bool {
        self.verdict.as_ref().is_some_and(|it| {
            it.is_placeable() && it.noise_factor < 2.0 && it.fit_at(held_m).is_none()
        })
    }

    pub(super) fn sighting_count(&self) -> usize {
        self.keyframes.len()
    }

    /// Each place that the verdict allows, and the mixture's cloud while there is one.
    pub(super) fn hypotheses(&self) -> Vec<Hypothesis> {
        let cloud = self.mixture.iter().flat_map(Quarantined::hypotheses);
        let fits = self.verdict.iter().flat_map(Verdict::hypotheses);
        let mut hypotheses: Vec<Hypothesis> = fits.chain(cloud).collect();
        if hypotheses.is_empty() {
            hypotheses
                .extend(self.best_m().map(|position_m| Hypothesis { position_m, weight: 1.0 }));
        }
        hypotheses
    }

    pub(super) fn best_m(&self) -> Option<Vector3<f64>> {
        (self.verdict.as_ref().map(|verdict| verdict.best().point))
            .or_else(|| self.mixture.as_ref()?.modes_m(1).next())
            .or(self.shell.map(|shell| shell.centre_m))
    }

    /// A covariance about `position_m` that covers every place still allowed. The mixture's own is no
    /// guide: it collapses long before the ranges rule its alternatives out.
    pub(super) fn cover_m2(&self, position_m: Vector3<f64>, in_use: &Matrix3<f64>) -> Matrix3<f64> {
        let of_shell = |shell: Sphere| {
            let offset_m = position_m - shell.centre_m;
            in_use * shell.radius_m.powi(2) / 2.0 + offset_m * offset_m.transpose()
        };
        let of_verdict = self.verdict.as_ref().map(|verdict| verdict.cover_m2(position_m));
        of_verdict.or(self.shell.map(of_shell)).unwrap_or_default()
    }
}
