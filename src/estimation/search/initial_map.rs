//! A first map from ranges and heights alone: the beacons and a few places on the path, fitted together.

use nalgebra::{DMatrix, DVector, Matrix3, Matrix4, SymmetricEigen, Vector3, Vector4};

use super::SensedLayout;
use crate::estimation::models::{MIN_DISTANCE_M, Reckoning, Sensor};
use crate::math::loss::{robust_cost, robust_weight};
use crate::math::rotation::{swing, turn_about_z};

const MAX_ITERATIONS: i32 = 40;
/// The path is fitted to the seed's beacons for this many, before they may move.
const PATH_ITERATIONS: i32 = 4;
/// The loss starts this wide, as a share of a typical range, and narrows by this factor in each iteration.
const FIRST_SIGMA_SHARE: f64 = 0.1;
const NARROWING: f64 = 0.75;
const CONVERGED_COST: f64 = 0.3;
const OFFSET_SIGMA_M: f64 = 0.3;
/// Heights are expected within this share of a typical range of the start's.
const HEIGHT_SHARE: f64 = 0.5;
const FLAT_SIGMA_M: f64 = 1e-3;

/// One moment of the flight.
#[derive(Clone, Debug, Default)]
pub(crate) struct Epoch {
    pub time_s: f64,
    /// By the beacon's place in the survey.
    pub ranges_m: Vec<Option<f64>>,
    pub height_m: Option<f64>,
    /// Where an odometry has the vehicle, if the path is not to be sought.
    pub place_m: Option<Vector3<f64>>,
}

#[derive(Clone)]
pub(crate) struct Survey {
    pub epochs: Vec<Epoch>,
    /// Ranges between beacons.
    pub pairs: Vec<([usize; 2], f64)>,
    /// What an IMU or an odometry says of the beacons. Every fit is then in that sensor's frame.
    pub sensed: Option<SensedLayout>,
    /// That sensor, and the latest keyframes with its reckoning at each.
    pub sensor: Option<Sensor>,
    pub marks: Vec<(Epoch, Reckoning)>,
    /// In the body frame.
    pub tag_m: Vector3<f64>,
    /// By epoch and by beacon. Empty unless the tags tell left from right.
    pub bearings: Vec<Vec<Option<super::Bearing>>>,
    pub beacons: usize,
    pub typical_m: f64,
    pub range_sigma_m: f64,
    pub height_sigma_m: f64,
    pub planar: bool,
    /// The ranges are pseudoranges.
    pub has_clock: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct InitialMap {
    pub beacons_m: Vec<Vector3<f64>>,
    /// By epoch.
    pub path_m: Vec<Vector3<f64>>,
    pub offset_m: f64,
    pub cost: f64,
    /// What a sensor's motion adds to that. See `Survey::judged`.
    pub motion_cost: f64,
}

/// The normal equations of the beacons and the offset, and what gives each place from their step.
struct Reduced {
    information: DMatrix<f64>,
    gradient: DVector<f64>,
    places: Vec<(Vector3<f64>, DMatrix<f64>)>,
}

impl InitialMap {
    pub(crate) fn total_cost(&self) -> f64 {
        self.cost + self.motion_cost
    }

    /// A range's residual, and the direction from its first end to its second.
    pub(super) fn residual(&self, ends_m: [Vector3<f64>; 2], range_m: f64) -> (f64, Vector3<f64>) {
        let distance_m = (ends_m[1] - ends_m[0]).norm().max(MIN_DISTANCE_M);
        (range_m - distance_m - self.offset_m, (ends_m[1] - ends_m[0]) / distance_m)
    }

    pub(crate) fn carry(&mut self, by: impl Fn(Vector3<f64>) -> Vector3<f64>) {
        self.beacons_m.iter_mut().chain(&mut self.path_m).for_each(|it| *it = by(*it));
    }
}

impl Epoch {
    pub(super) fn heard(&self) -> impl Iterator<Item = (usize, f64)> {
        self.ranges_m.iter().enumerate().filter_map(|(beacon, it)| Some((beacon, (*it)?)))
    }
}

impl Survey {
    /// The weight of a height that nothing has measured.
    fn loose_weight(&self) -> f64 {
        if self.planar { FLAT_SIGMA_M } else { HEIGHT_SHARE * self.typical_m }.powi(-2)
    }

    /// What is known of the vehicle's place without the ranges, and its weight along each axis.
    pub(super) fn prior(&self, epoch: &Epoch) -> (Vector3<f64>, Vector3<f64>) {
        match (epoch.place_m, epoch.height_m) {
            (Some(place_m), _) => (place_m, Vector3::repeat(self.range_sigma_m.powi(-2))),
            (_, Some(height_m)) => {
                (Vector3::z() * height_m, Vector3::z() * self.height_sigma_m.powi(-2))
            }
            _ => (Vector3::zeros(), Vector3::z() * self.loose_weight()),
        }
    }

    /// The normal equations of an epoch's place and of its clock term, from the prior alone.
    fn prior_equations(
        &self,
        epoch: &Epoch,
        place_m: Vector3<f64>,
    ) -> (Matrix4<f64>, Vector4<f64>) {
        let (prior_m, weights) = self.prior(epoch);
        let information = Matrix4::from_diagonal(&weights.push(f64::from(!self.has_clock)));
        (information, weights.component_mul(&(prior_m - place_m)).push(0.0))
    }

    /// A range's slopes by those.
    fn by_epoch(&self, outward: Vector3<f64>) -> Vector4<f64> {
        (-outward).push(f64::from(self.has_clock))
    }

    /// Whether the path is an odometry's, and only the beacons are sought.
    pub(crate) fn has_path(&self) -> bool {
        self.epochs.iter().any(|it| it.place_m.is_some())
    }

    /// Whether an altimeter or the settings give the path's heights.
    pub(crate) fn has_heights(&self) -> bool {
        self.planar || self.has_path() || self.epochs.iter().any(|it| it.height_m.is_some())
    }

    /// Whether most pairs of beacons have ranged to each other, which gives their shape at rest.
    pub(crate) fn is_tied(&self) -> bool {
        let pairs = self.beacons * (self.beacons - 1) / 2;
        4 * self.pairs.len() >= 3 * pairs
    }

    /// How many more readings there are than unknowns.
    pub(crate) fn redundancy(&self) -> f64 {
        let axes = if self.planar { 2.0 } else { 3.0 };
        let spare = |it: &Epoch| {
            let known = if it.place_m.is_some() { axes } else { f64::from(it.height_m.is_some()) };
            it.heard().count() as f64 + known - axes - f64::from(self.has_clock)
        };
        self.epochs.iter().map(spare).sum::<f64>() + self.pairs.len() as f64
            - (axes - 2.0 * f64::from(self.sensed.is_some())) * (self.beacons as f64 - 1.0)
    }

    fn cost(&self, initial_map: &InitialMap, sigma_m: f64) -> f64 {
        let of_range = |ends_m, range_m| {
            robust_cost((initial_map.residual(ends_m, range_m).0 / sigma_m).powi(2))
        };
        let of_epoch = |(epoch, place_m): (&Epoch, &Vector3<f64>)| {
            let ((prior_m, weights), clock_m) =
                (self.prior(epoch), self.clock_m(initial_map, (epoch, *place_m), sigma_m));
            let ranges = epoch.heard().map(|(it, range_m)| {
                of_range([*place_m, initial_map.beacons_m[it]], range_m - clock_m)
            });
            ranges.sum::<f64>() + weights.dot(&(place_m - prior_m).map(|it| it * it))
        };
        let pairs = self
            .pairs
            .iter()
            .map(|(ends, it)| of_range(ends.map(|end| initial_map.beacons_m[end]), *it));
        let heights = initial_map.beacons_m.iter().map(|it| it.z.powi(2) * self.loose_weight());
        self.epochs
            .iter()
            .zip(&initial_map.path_m)
            .map(of_epoch)
            .chain(pairs)
            .chain(heights)
            .chain(self.sensed.iter().map(|it| it.cost(&initial_map.beacons_m)))
            .sum::<f64>()
            + (initial_map.offset_m / OFFSET_SIGMA_M).powi(2)
    }

    /// `damping` is added to the information of every coordinate.
    fn reduce(&self, initial_map: &InitialMap, sigma_m: f64, damping: f64) -> Reduced {
        let (offset, size) = (3 * self.beacons, 3 * self.beacons + 1);
        let mut information = DMatrix::<f64>::identity(size, size) * damping;
        let (mut gradient, mut places) = (DVector::<f64>::zeros(size), Vec::new());
        let weight =
            |residual_m: f64| robust_weight((residual_m / sigma_m).powi(2)) / sigma_m.powi(2);
        let mut add = |terms: &[(usize, f64)], residual: f64, weight: f64| {
            for &(row, slope) in terms {
                gradient[row] += weight * slope * residual;
                terms.iter().for_each(|it| information[(row, it.0)] += weight * slope * it.1);
            }
        };
        let along = |beacon: usize, direction: Vector3<f64>| {
            [0, 1, 2].map(|it| (3 * beacon + it, direction[it]))
        };
        add(&[(offset, 1.0)], -initial_map.offset_m, OFFSET_SIGMA_M.powi(-2));
        for (beacon, place_m) in initial_map.beacons_m.iter().enumerate() {
            add(&[(3 * beacon + 2, 1.0)], -place_m.z, self.loose_weight());
        }
        for &(ends, range_m) in &self.pairs {
            let (residual_m, outward) =
                initial_map.residual(ends.map(|end| initial_map.beacons_m[end]), range_m);
            let terms = [&along(ends[0], -outward)[..], &along(ends[1], outward), &[(offset, 1.0)]];
            add(&terms.concat(), residual_m, weight(residual_m));
        }
        let (mut eliminated, unknowns) = (Vec::new(), 3 + usize::from(self.has_clock));
        for (epoch, place_m) in self.epochs.iter().zip(&initial_map.path_m) {
            let (mut own, mut pull) = self.prior_equations(epoch, *place_m);
            own += Matrix4::identity() * damping;
            let clock_m = self.clock_m(initial_map, (epoch, *place_m), sigma_m);
            let mut shared = DMatrix::<f64>::zeros(size, unknowns);
            for (beacon, range_m) in epoch.heard() {
                let (residual_m, outward) = initial_map
                    .residual([*place_m, initial_map.beacons_m[beacon]], range_m - clock_m);
                let ([x, y, z], weight, by_epoch) =
                    (along(beacon, outward), weight(residual_m), self.by_epoch(outward));
                add(&[x, y, z, (offset, 1.0)], residual_m, weight);
                own += weight * by_epoch * by_epoch.transpose();
                pull += weight * residual_m * by_epoch;
                for (row, slope) in [x, y, z, (offset, 1.0)] {
                    (0..unknowns).for_each(|it| shared[(row, it)] += weight * slope * by_epoch[it]);
                }
            }
            eliminated.push((own.try_inverse().unwrap_or_default(), pull, shared));
        }
        if let Some(sensed) = &self.sensed {
            let pull = &sensed.information * sensed.residuals_m(&initial_map.beacons_m);
            gradient.rows_mut(0, offset).axpy(1.0, &pull, 1.0);
            information
                .view_mut((0, 0), (offset, offset))
                .zip_apply(&sensed.information, |sum, it| *sum += it);
        }
        for (inverse, pull, shared) in eliminated {
            let gain = &shared
                * DMatrix::from_fn(unknowns, unknowns, |row, column| inverse[(row, column)]);
            for axis in 0..unknowns {
                information.syger(-1.0, &gain.column(axis), &shared.column(axis), 1.0);
                gradient.axpy(-pull[axis], &gain.column(axis), 1.0);
            }
            places.push(((inverse * pull).xyz(), gain));
        }
        Reduced { information, gradient, places }
    }

    /// Levenberg-Marquardt. A rough seed needs a wide loss at first, or most ranges would be outliers.
    pub(crate) fn descend(&self, mut initial_map: InitialMap, is_rough: bool) -> InitialMap {
        let mut damping = 0.01;
        for iteration in if is_rough { -PATH_ITERATIONS } else { 4 }..MAX_ITERATIONS {
            let wide_m = FIRST_SIGMA_SHARE * self.typical_m * NARROWING.powi(iteration.max(0));
            let sigma_m = wide_m.max(self.range_sigma_m);
            let Reduced { information, gradient, places } =
                self.reduce(&initial_map, sigma_m, damping / sigma_m.powi(2));
            let Some(factor) = information.cholesky() else { break };
            let step = factor.solve(&gradient) * f64::from(iteration >= 0);
            let mut trial = initial_map.clone();
            trial.offset_m += step[3 * self.beacons];
            trial
                .beacons_m
                .iter_mut()
                .enumerate()
                .for_each(|(it, own_m)| *own_m += step.fixed_rows::<3>(3 * it));
            for (place_m, (own_m, gain)) in trial.path_m.iter_mut().zip(places) {
                *place_m += own_m - gain.tr_mul(&step).fixed_rows::<3>(0);
            }
            let gained = self.cost(&initial_map, sigma_m) - self.cost(&trial, sigma_m);
            if gained > 0.0 {
                (initial_map, damping) = (trial, (damping / 4.0).max(1e-4));
            } else {
                damping *= 8.0;
            }
            if sigma_m == self.range_sigma_m && (0.0..CONVERGED_COST).contains(&gained) {
                break;
            }
        }
        InitialMap { cost: self.cost(&initial_map, self.range_sigma_m), ..initial_map }
    }

    /// Each beacon's horizontal sigma, apart from a shift or a turn of them all.
    pub(crate) fn sigmas_m(&self, initial_map: &InitialMap) -> Option<Vec<f64>> {
        let mut information = self.reduce(initial_map, self.range_sigma_m, 1e-6).information;
        let moves: [fn(Vector3<f64>) -> Vector3<f64>; 3] =
            [|_| Vector3::x(), |_| Vector3::y(), swing];
        for moved in moves {
            let jacobian = initial_map
                .beacons_m
                .iter()
                .flat_map(|it| <[f64; 3]>::from(moved(*it)))
                .chain([0.0]);
            let jacobian = DVector::from_iterator(information.nrows(), jacobian);
            information.syger(1e4, &jacobian, &jacobian, 1.0);
        }
        let covariance = information.cholesky()?.inverse();
        let sigma_m = |it: usize| covariance.fixed_view::<2, 2>(3 * it, 3 * it).trace().sqrt();
        Some((0..self.beacons).map(sigma_m).collect())
    }

    /// A distance lies between the largest difference of two ranges and their smallest sum.
    /// `share` says how far from the first towards the second.
    fn distance_m(&self, ends: [usize; 2], share: f64) -> f64 {
        let measured_m = |ends: [usize; 2]| {
            Some(self.pairs.iter().find(|it| it.0 == ends || it.0 == [ends[1], ends[0]])?.1)
        };
        if let Some(direct_m) = measured_m(ends) {
            // A range that is longer than a detour is an outlier.
            let detour_m =
                |by: usize| Some(measured_m([ends[0], by])? + measured_m([by, ends[1]])?);
            return (0..self.beacons).filter_map(detour_m).fold(direct_m, f64::min);
        }
        let both =
            || self.epochs.iter().filter_map(|it| it.ranges_m[ends[0]].zip(it.ranges_m[ends[1]]));
        // The second most extreme, so that one outlier does no harm.
        let second = |mut values: Vec<f64>| {
            values.sort_by(f64::total_cmp);
            values.get(1).copied()
        };
        let least_m = second(both().map(|(a, b)| -(a - b).abs()).collect()).map_or(0.0, |it| -it);
        let most_m = second(both().map(|(a, b)| a + b).collect()).unwrap_or(2.0 * self.typical_m);
        (least_m + share * (most_m - least_m)) * f64::from(ends[0] != ends[1])
    }

    /// Lays the beacons out by multidimensional scaling, about this height.
    pub(crate) fn seed(&self, share: f64, height_m: f64) -> InitialMap {
        let height_m = height_m * f64::from(!self.planar);
        if self.has_clock {
            return self.seed_by_bearings(2.0 * share * self.typical_m, height_m);
        }
        let size = self.beacons;
        let squares_m2 =
            DMatrix::from_fn(size, size, |a, b| self.distance_m([a, b], share).powi(2));
        let centring = DMatrix::identity(size, size).add_scalar(-1.0 / size as f64);
        let eigen = SymmetricEigen::new(-0.5 * &centring * squares_m2 * &centring);
        let mut order: Vec<usize> = (0..size).collect();
        order.sort_by(|a, b| eigen.eigenvalues[*b].total_cmp(&eigen.eigenvalues[*a]));
        let along = |it: usize, axis: usize| {
            eigen.eigenvectors[(it, order[axis])] * eigen.eigenvalues[order[axis]].max(0.01).sqrt()
        };
        // Only measured distances are good enough to show the thinnest axis.
        let depth = f64::from(self.is_tied() && !self.planar);
        self.around(
            (0..size)
                .map(|it| Vector3::new(along(it, 0), along(it, 1), height_m + depth * along(it, 2)))
                .collect(),
        )
    }

    /// The sensed layout, about this height.
    pub(crate) fn sensed_seed(&self, height_m: f64) -> Option<InitialMap> {
        let raised = |it: &Vector3<f64>| it.xy().push((it.z + height_m) * f64::from(!self.planar));
        Some(self.around(self.sensed.as_ref()?.beacons_m.iter().map(raised).collect()))
    }

    /// A map or its mirror image, turned into the sensor's frame.
    pub(crate) fn aligned(&self, mut initial_map: InitialMap, may_mirror: bool) -> InitialMap {
        let Some(sensed) = &self.sensed else { return initial_map };
        let images = [1.0, -1.0]
            .into_iter()
            .take(1 + usize::from(may_mirror))
            .map(|y| Vector3::new(1.0, y, 1.0));
        let turns = images.map(|signs| (sensed.best_turn(&initial_map.beacons_m, signs), signs));
        if let Some(((_, turn_rad), signs)) = turns.min_by(|a, b| a.0.0.total_cmp(&b.0.0)) {
            initial_map.carry(|it| turn_about_z(turn_rad, it.component_mul(&signs)));
        }
        initial_map
    }

    /// These beacons, with each place of the path near those that it was closest to.
    fn around(&self, beacons_m: Vec<Vector3<f64>>) -> InitialMap {
        let place_m = |epoch: &Epoch| {
            let weighted = epoch
                .heard()
                .map(|(it, range_m)| beacons_m[it].xy().push(1.0) / range_m.max(0.1).powi(2));
            let sum: Vector3<f64> = weighted.sum();
            (sum.xy() / sum.z).push(self.prior(epoch).0.z)
        };
        InitialMap {
            path_m: self.epochs.iter().map(place_m).collect(),
            beacons_m,
            offset_m: 0.0,
            cost: f64::MAX,
            motion_cost: 0.0,
        }
    }

    /// The vehicle's place at any epoch, and its covariance, with an initial map taken as known.
    pub(super) fn locate(
        &self,
        initial_map: &InitialMap,
        epoch: &Epoch,
    ) -> Option<(Vector3<f64>, Matrix3<f64>)> {
        epoch.heard().nth(2 + usize::from(self.has_clock))?;
        let (mut place_m, mut covariance_m2) =
            (self.place_m(initial_map, epoch.time_s), Matrix3::zeros());
        for _ in 0..PATH_ITERATIONS {
            let (mut information, mut pull) = self.prior_equations(epoch, place_m);
            let clock_m = self.clock_m(initial_map, (epoch, place_m), self.range_sigma_m);
            for (beacon, range_m) in epoch.heard() {
                let (residual_m, outward) = initial_map
                    .residual([place_m, initial_map.beacons_m[beacon]], range_m - clock_m);
                let weight = robust_weight((residual_m / self.range_sigma_m).powi(2))
                    / self.range_sigma_m.powi(2);
                let by_epoch = self.by_epoch(outward);
                information += weight * by_epoch * by_epoch.transpose();
                pull += weight * residual_m * by_epoch;
            }
            let covariance = information.try_inverse()?;
            covariance_m2 = covariance.fixed_view::<3, 3>(0, 0).into();
            place_m += (covariance * pull).xyz().cap_magnitude(1.0);
        }
        Some((place_m, covariance_m2))
    }

    /// Where an initial map has the vehicle at some time.
    pub(crate) fn place_m(&self, initial_map: &InitialMap, time_s: f64) -> Vector3<f64> {
        let next = self.epochs.partition_point(|it| it.time_s < time_s).min(self.epochs.len() - 1);
        let before = next.saturating_sub(1);
        let [from_s, to_s] = [before, next].map(|it| self.epochs[it].time_s);
        let share = ((time_s - from_s) / (to_s - from_s).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        initial_map.path_m[before].lerp(&initial_map.path_m[next], share)
    }
}
