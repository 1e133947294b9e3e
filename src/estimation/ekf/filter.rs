//! Predict, update, add and remove, on keyed values.

use arrayvec::ArrayVec;
use nalgebra::{Matrix3, Vector3};

use crate::estimation::models::{
    Disturbance, MIN_DISTANCE_M, ODOMETRIC, Transition, unknown_variance,
};
use crate::estimation::state::{Jacobian, Key, Layout, Values};
use crate::math::rotation::swing;
use crate::math::{Gaussian, Term};
use crate::types::config::Site;
use crate::types::estimate::Uncertain;

/// In one prediction.
const MOST_LINKS: usize = 72;

/// The Gaussian's first states are the errors of the layout's keys. A paper's method may append
/// states of its own, whose means the Gaussian then holds.
#[derive(Clone, Debug)]
pub(crate) struct Ekf {
    pub layout: Layout,
    pub values: Values,
    pub gaussian: Gaussian,
    /// Where nothing fixes the map frame: the values at which the covariance was linearised.
    ///
    /// A turn of the whole map is then unobservable, but is a different direction at every estimate.
    /// Keeping each error relative to these values leaves it one direction, which no update can see.
    /// This is the invariant EKF, with its change of coordinates put off until it is needed.
    first_values: Option<Values>,
}

impl Ekf {
    /// The moving keys, known exactly.
    pub(crate) fn new(site: &Site, values: Values, is_frame_free: bool) -> Self {
        let (layout, mut gaussian) = (Layout::new(site), Gaussian::default());
        (0..layout.len()).for_each(|_| _ = gaussian.push(0.0, 0.0));
        Self { layout, gaussian, first_values: is_frame_free.then(|| values.clone()), values }
    }

    /// Starts to estimate a key, independently of the others.
    pub(crate) fn add(&mut self, key: Key, covariance: &Matrix3<f64>) {
        self.layout.push(key).for_each(|_| _ = self.gaussian.push(0.0, 0.0));
        self.reset(key, self.values.get(key), covariance);
    }

    /// Starts to estimate one of `Key::OF_DRIVES`, which takes its place among the moving keys.
    pub(crate) fn add_moving(&mut self, key: Key) {
        let mut layout = self.layout.vehicle_with(|it| it == key || self.layout.has(it));
        self.layout.constants().iter().for_each(|(key, _)| _ = layout.push(*key));
        let (new, mut gaussian) = (layout.range(key).unwrap_or_default(), Gaussian::default());
        (0..layout.len()).for_each(|it| {
            _ = gaussian.push(0.0, unknown_variance(key) * f64::from(new.contains(&it)))
        });
        let moved = |place: usize| if place < new.start { place } else { place + new.len() };
        for (row, column) in
            (0..self.layout.len()).flat_map(|row| (0..=row).map(move |it| (row, it)))
        {
            gaussian.add_noise(moved(row), moved(column), self.gaussian.covariance(row, column));
        }
        self.values.set(key, Vector3::zeros());
        (self.layout, self.gaussian) = (layout, gaussian);
    }

    /// From now on the heading's error is no longer the whole map's, which the invariant error
    /// takes it for.
    pub(crate) fn fix_frame(&mut self) {
        self.first_values = None;
    }

    /// Far from its anchors, a map turns as freely as one that has none. Call it before `adopt`.
    pub(crate) fn free_frame(&mut self) {
        self.first_values.get_or_insert_default();
    }

    /// Marginalises a key out.
    pub(crate) fn remove(&mut self, key: Key) {
        if let Some(range) = self.layout.range(key) {
            self.gaussian.remove(range);
            self.layout.remove(key);
        }
    }

    /// Forgets a key, and gives it an independent prior.
    pub(crate) fn reset(&mut self, key: Key, value: Vector3<f64>, covariance: &Matrix3<f64>) {
        self.values.set(key, value);
        self.first_values.iter_mut().for_each(|first| first.set(key, value));
        self.layout
            .range(key)
            .into_iter()
            .flatten()
            .for_each(|it| self.gaussian.reset(it, 0.0, 0.0));
        self.widen(key, covariance);
    }

    pub(crate) fn widen(&mut self, key: Key, covariance: &Matrix3<f64>) {
        let places = self.layout.range(key).unwrap_or_default();
        for (row, place) in places.clone().enumerate() {
            for (column, other) in (places.start..=place).enumerate() {
                self.gaussian.add_noise(place, other, covariance[(row, column)]);
            }
        }
    }

    /// A step of a Gauss-Markov process that has this variance in the long run.
    pub(crate) fn fade(&mut self, key: Key, kept: f64, variance: f64) {
        for place in self.layout.range(key).into_iter().flatten() {
            self.gaussian.scale(place, kept);
            self.gaussian.add_noise(place, place, variance * (1.0 - kept * kept));
        }
        self.values.set(key, self.values.get(key) * kept);
    }

    /// Takes over a solve's result, which was linearised at `linearised`.
    pub(crate) fn adopt(
        &mut self,
        layout: Layout,
        linearised: Values,
        values: Values,
        covariance: &[f64],
    ) {
        self.gaussian = Gaussian::from_dense(vec![0.0; layout.len()], covariance);
        self.first_values = self.first_values.take().map(|_| linearised);
        (self.layout, self.values) = (layout, values);
    }

    /// How a key's error follows the heading's, beyond what the covariance says.
    fn deferred_swing(&self, key: Key) -> Option<Vector3<f64>> {
        let first = self.first_values.as_ref().filter(|_| key.turns_with_map())?;
        Some(swing(self.values.get(key) - first.get(key)))
    }

    fn heading_place(&self) -> usize {
        self.layout.range(Key::Heading).unwrap_or_default().start
    }

    pub(crate) fn predict(&mut self, transition: &Transition, disturbance: &Disturbance) {
        let mut links = ArrayVec::<(usize, usize, f64), MOST_LINKS>::new();
        for place in
            transition.forgotten.keys.iter().filter_map(|it| self.layout.range(*it)).flatten()
        {
            self.gaussian.reset(place, 0.0, 0.0);
        }
        let keeps_velocity = !transition.forgotten.contains(Key::Velocity);
        for key in [Key::Position].into_iter().chain(keeps_velocity.then_some(Key::Velocity)) {
            let places = self.layout.range(key).unwrap_or_default();
            if let Some(swing) = self.deferred_swing(key) {
                links.extend(
                    (0..2).map(|axis| (places.start + axis, self.heading_place(), swing[axis])),
                );
            }
        }
        // What the position takes from the velocity must include the velocity's swing.
        if keeps_velocity && !links.is_empty() {
            self.gaussian.shear(&links.take());
        }
        let Self { layout, gaussian, .. } = self;
        let places = |target, source| layout.of_core(target).zip(layout.of_core(source));
        for link in transition.links().iter().filter(|link| link.slope != 0.0) {
            links.extend(
                places(link.target, link.source)
                    .map(|(target, source)| (target, source, link.slope)),
            );
        }
        gaussian.shear(&links);
        for (index, place) in layout.moving() {
            gaussian.add_noise(place, place, disturbance.variances[index]);
        }
        for (count, link) in disturbance.links.iter().enumerate() {
            let Some((target, source)) = places(link.target, link.source) else { continue };
            let shared = link.slope * disturbance.variances[link.source];
            gaussian.add_noise(target, source, shared);
            for other in disturbance.links[..=count].iter().filter(|it| it.source == link.source) {
                if let Some(place) = layout.of_core(other.target) {
                    gaussian.add_noise(target, place, shared * other.slope);
                }
            }
        }
        self.values.core = transition.next;
        self.first_values.iter_mut().for_each(|first| first.core = transition.next);
    }

    /// The same by an IMU, with an odometry's step over the same time as a measurement. It ties two
    /// moments together, so where the odometry leads is cloned for the length of the prediction.
    pub(crate) fn predict_fused(
        &mut self,
        imu: (&Transition, &Disturbance),
        (step, noise): (&Transition, &Disturbance),
    ) {
        // No time passes, but the deferred swing is applied.
        self.predict(&Transition::none(&self.values.core), &Disturbance::default());
        let mut links = ArrayVec::<_, MOST_LINKS>::new();
        let (mut clones, first) = (ArrayVec::<_, 4>::new(), self.gaussian.len());
        for (index, place) in
            ODOMETRIC.iter().filter_map(|it| Some((*it, self.layout.of_core(*it)?)))
        {
            let clone = self.gaussian.push(0.0, 0.0);
            let own = step.links().iter().filter(|it| it.target == index);
            links.extend(
                own.filter_map(|it| Some((clone, self.layout.of_core(it.source)?, it.slope))),
            );
            links.push((clone, place, 1.0));
            clones.push((index, place, clone));
        }
        self.gaussian.shear(&links);

        self.predict(imu.0, imu.1);
        for (index, place, clone) in clones {
            let errors = self.gaussian.mean();
            let innovation = step.next[index] + errors[clone] - imu.0.next[index] - errors[place];
            let row = [(place, 1.0), (clone, -1.0)];
            self.gaussian.update_by(&row, |_| (innovation, noise.variances[index]));
        }
        self.gaussian.remove(first..self.gaussian.len());
        self.apply_errors();
    }

    /// Sets `row` to the Jacobian that these slopes make.
    pub(crate) fn fill_row(&self, jacobian: &Jacobian, row: &mut Vec<Term>) {
        row.clear();
        self.layout.push_terms(jacobian, row);
        if self.first_values.is_some() {
            let moving = [Key::Position, Key::Velocity]
                .map(|key| (key, jacobian.core.fixed_rows::<3>(key.at()).into_owned()));
            let swings = (moving.iter().chain(&jacobian.indexed))
                .filter_map(|(key, slope)| Some(slope.dot(&self.deferred_swing(*key)?)));
            row.push((self.heading_place(), swings.sum()));
        }
    }

    /// The Kalman update for one scalar measurement.
    pub(crate) fn update(&mut self, row: &[Term], innovation: f64, noise_variance: f64) {
        self.update_by(row, |_| (innovation, noise_variance));
    }

    /// See `Gaussian::update_by`.
    pub(crate) fn update_by(&mut self, row: &[Term], weigh: impl FnOnce(f64) -> (f64, f64)) {
        self.gaussian.update_by(row, weigh);
        self.apply_errors();
    }

    fn apply_errors(&mut self) {
        let turn_rad = self.gaussian.mean()[self.heading_place()];
        let errors = &mut self.gaussian.mean_mut()[..self.layout.len()];
        if let Some(first) = &self.first_values {
            for (key, range) in self.layout.keys().iter().filter(|it| it.0.turns_with_map()) {
                let swung = turn_rad * swing(self.values.get(*key) - first.get(*key));
                (0..2).for_each(|axis| errors[range.start + axis] += swung[axis]);
            }
        }
        self.layout.plus(&mut self.values, errors);
        errors.fill(0.0);
    }

    /// Between two keys. Where either has fewer than three numbers, the rest is zero.
    pub(crate) fn covariance_between(&self, first: Key, second: Key) -> Matrix3<f64> {
        let mut block = Matrix3::zeros();
        let [rows, columns] = [first, second].map(|key| self.layout.range(key).unwrap_or_default());
        for (row, place) in rows.enumerate() {
            for (column, other) in columns.clone().enumerate() {
                block[(row, column)] = self.gaussian.covariance(place, other);
            }
        }
        block
    }

    pub(crate) fn covariance(&self, key: Key) -> Matrix3<f64> {
        self.covariance_between(key, key)
    }

    /// A single number plus a constant, if it is estimated.
    pub(crate) fn estimated(&self, key: Key, base: f64) -> Option<Uncertain> {
        let sigma = self.gaussian.variance(self.layout.range(key)?.start).sqrt();
        Some(Uncertain { value: base + self.values.get(key).x, sigma })
    }

    pub(crate) fn estimated_vector(&self, key: Key) -> Option<[Uncertain; 3]> {
        let (values, covariance) = (self.values.get(key), self.covariance(key));
        let along =
            |axis: usize| Uncertain { value: values[axis], sigma: covariance[(axis, axis)].sqrt() };
        self.layout.has(key).then(|| [0, 1, 2].map(along))
    }

    /// The variance that linearising a range between these keys leaves out: uncertainty across the
    /// line of sight bends it.
    pub(crate) fn curvature_m2(&self, [from, to]: [Key; 2], from_m: Vector3<f64>) -> f64 {
        let baseline_m = self.values.get(to) - from_m;
        let distance_m2 = baseline_m.norm_squared().max(MIN_DISTANCE_M);
        let covariance_m2 =
            self.covariance(from) + self.covariance(to) - 2.0 * self.covariance_between(from, to);
        let across_m2 =
            covariance_m2.trace() - baseline_m.dot(&(covariance_m2 * baseline_m)) / distance_m2;
        (across_m2.powi(2) / (2.0 * distance_m2)).min(across_m2.abs())
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::*;
    use crate::estimation::models::{self, Drive, Motion, Mounting, Noise, Reckoning};
    use crate::types::config::Config;
    use crate::types::estimator::Radio;

    /// The information about a shift along each axis, and about a turn, of everything at once.
    fn information_on_the_frame(ekf: &Ekf) -> DVector<f64> {
        let linearised = ekf.first_values.as_ref().unwrap_or(&ekf.values);
        let mut directions = DMatrix::zeros(ekf.layout.len(), 4);
        directions[(ekf.heading_place(), 3)] = 1.0;
        for (key, places) in ekf.layout.keys().iter().filter(|it| it.0.turns_with_map()) {
            for (axis, place) in places.clone().enumerate() {
                directions[(place, axis)] = f64::from(*key != Key::Velocity);
                directions[(place, 3)] = swing(linearised.get(*key))[axis];
            }
        }
        (directions.transpose() * ekf.gaussian.dense().try_inverse().unwrap() * directions)
            .diagonal()
    }

    /// The largest factor by which a step raised any of those four.
    fn most_learned(is_frame_free: bool) -> f64 {
        let (mut ekf, noise) = (
            Ekf::new(&Site::default(), Values::default(), is_frame_free),
            Noise::new(&Config::default()),
        );
        Key::MOVING.into_iter().for_each(|key| ekf.widen(key, &(Matrix3::identity() * 0.3)));
        for node in 0..3 {
            ekf.values.set(Key::Node(node), 8.0 * Vector3::ith(node, 1.0));
            ekf.add(Key::Node(node), &Matrix3::identity());
        }
        let (mut row, mut most) = (Vec::new(), 0.0f64);
        for step in 0..200 {
            let (before, angle) = (information_on_the_frame(&ekf), 0.1 * step as f64);
            let odometer_m = 0.2 * Vector3::new(angle.cos(), angle.sin(), (0.6 * angle).cos());
            let to = Reckoning {
                time_s: 0.1,
                odometer_m,
                velocity_m_s: 10.0 * odometer_m,
                ..Reckoning::default()
            };
            let (motion, core) =
                (Motion::between(Drive::Odometry, &Reckoning::default(), &to), ekf.values.core);
            ekf.predict(&motion.transition(&core), &motion.disturbance(&core, &noise));
            let factor = models::range(
                &ekf.values.core,
                &ekf.values,
                (Radio::Tag(0), step % 3),
                Mounting::UNKNOWN,
            );
            ekf.fill_row(&factor.jacobian, &mut row);
            ekf.update(&row, 0.3 * (17.0 * angle).sin(), 0.01);
            most = most.max(information_on_the_frame(&ekf).component_div(&before).max());
        }
        most
    }

    #[test]
    fn without_anchors_no_step_teaches_anything_about_the_frame() {
        assert!(most_learned(true) < 1.0 + 1e-9, "{}", most_learned(true));
        assert!(most_learned(false) > 1.01, "a plain EKF should show the fault");
    }
}
