//! The equations between two keyframes: one motion, and the readings taken on the way.

use std::ops::Range;

use super::forward::Terms;
use super::store::Keyframe;
use crate::estimation::models::{
    Blend, Disturbance, Drive, Inflation, Motion, ODOMETRIC, Reckoning, Source, Transition,
};
use crate::estimation::state::{CORE_LEN, Core, CoreExt, Jacobian, Key, Layout, MOVING_LEN};
use crate::math::Term;
use crate::math::rotation::swing;

/// Of an interval of no length. A stiffer one would drown the other equations in rounding.
const INSTANT_VARIANCE: f64 = 1e-8;
/// The ground of a site is level to about this.
const LANDED_M: f64 = 0.3;

/// The order of a sweep's unknowns: the residual, the constants, the later keyframe, the earlier keyframe.
#[derive(Clone, Copy, Debug)]
pub(super) struct Order {
    pub moving: usize,
    pub later: usize,
    pub earlier: usize,
}

impl Order {
    pub(super) fn of(layout: &Layout) -> Self {
        let moving = layout.moving_len();
        Self { moving, later: 1 + layout.len() - moving, earlier: 1 + layout.len() }
    }

    /// The unknown for a place in the layout. `keyframe` is `later` or `earlier`.
    pub(super) fn index(&self, place: usize, keyframe: usize) -> usize {
        if place < self.moving { keyframe + place } else { 1 + place - self.moving }
    }

    pub(super) fn unknowns(&self) -> usize {
        self.earlier + self.moving - 1
    }
}

/// The vehicle part of the way through an interval.
pub(super) struct Located {
    pub core: Core,
    so_far: Transition,
    blend: Blend,
    /// See `Motion::looseness`.
    pub looseness: f64,
}

pub(super) struct Interval {
    pub drive: Drive,
    pub numbers: Range<usize>,
    start: Reckoning,
    core: Core,
    motion: Motion,
    inflation: Inflation,
    whole: Transition,
    /// The later keyframe less its prediction.
    error: Core,
}

impl Interval {
    pub(super) fn new(earlier: &Keyframe, later: &Keyframe, constants: &Core) -> Self {
        // What is known of a sensor's frame does not outlast its heading.
        let drive =
            if later.inflation.heading_rad2 > 0.0 { Drive::CONSTANT_VELOCITY } else { later.drive };
        Self::by(Motion::between(drive, &earlier.at, &later.at), [earlier, later], constants)
    }

    fn by(motion: Motion, [earlier, later]: [&Keyframe; 2], constants: &Core) -> Self {
        let core = earlier.core.calibrated_as(constants);

        let mut whole = motion.transition(&core);
        let error = later.core.calibrated_as(constants) - whole.next;

        // The scale acts on the true step. Fitted to the measured one, it would shrink to hide the noise.
        whole.lengthen_step(&error);
        Self {
            drive: later.drive,
            numbers: earlier.next_reading..later.next_reading,
            start: earlier.at,
            error,
            inflation: later.inflation,
            core,
            motion,
            whole,
        }
    }

    fn is_instant(&self) -> bool {
        self.motion.duration_s() == 0.0
    }

    pub(super) fn disturbance(&self, terms: &Terms) -> Disturbance {
        let mut disturbance = self.motion.disturbance(&self.core, &terms.noise);
        disturbance.loosen(&self.inflation);
        if self.is_instant() {
            disturbance.variances.iter_mut().for_each(|it| *it = it.max(INSTANT_VARIANCE));
        } else if terms.weights.allows_manoeuvres && self.drive == Drive::CONSTANT_VELOCITY {
            self.allow_for_manoeuvre(&mut disturbance);
        }
        disturbance
    }

    /// A flight is calm between brief manoeuvres, so beyond one sigma its acceleration has Cauchy's tails.
    /// A Gaussian would round a sharp climb off, and take its ranges for outliers.
    fn allow_for_manoeuvre(&self, disturbance: &mut Disturbance) {
        let [position, velocity] = [Key::Position, Key::Velocity].map(Key::at);
        let variances = &mut disturbance.variances;
        for axes in [0..2, 2..3] {
            let sigmas2 = |axis: usize| {
                self.error[velocity + axis].powi(2) / variances[velocity + axis].max(1e-12)
            };
            let mean = axes.clone().map(sigmas2).sum::<f64>() / axes.len() as f64;
            let factor = mean.midpoint(1.0).max(1.0);
            for axis in axes {
                variances[position + axis] *= factor;
                variances[velocity + axis] *= factor;
            }
        }
    }

    /// The motion so far, plus its share of the error at the end.
    pub(super) fn locate(&self, at: &Reckoning) -> Located {
        let so_far = Motion::between(self.drive, &self.start, at).transition(&self.core);
        let share = self.motion.share(at.time_s);
        let (mut core, blend) = (so_far.next, self.motion.blend(share));
        blend.iter().for_each(|link| core[link.target] += link.slope * self.error[link.source]);
        Located { core, so_far, blend, looseness: self.motion.looseness(share) }
    }

    /// Sets `row` to a reading's equation, from its slopes by the state at its own time.
    pub(super) fn fill_reading_row(
        &self,
        (located, jacobian): (&Located, &Jacobian),
        residual: f64,
        layout: &Layout,
        row: &mut Vec<Term>,
    ) {
        let mut by_later = Core::zeros();
        for link in &located.blend {
            by_later[link.source] += link.slope * jacobian.core[link.target];
        }
        let mut by_earlier =
            located.so_far.pull_back(&jacobian.core) - self.whole.pull_back(&by_later);
        // Between keyframes, the odometry strays from the chord as much by its noise as by its scale.
        // So both scales act on the chord alone. If only one did, a larger map would seem to hide that noise.
        by_earlier[Key::RangeScale.at()] -=
            std::mem::take(&mut by_earlier[Key::OdometryScale.at()]);
        let order = Order::of(layout);
        row.clear();
        row.push((0, residual));
        for (key, slope) in &jacobian.indexed {
            let places = layout.range(*key).into_iter().flatten();
            row.extend(places.map(|place| order.index(place, 0)).zip(slope.iter().copied()));
        }
        push_core_terms(&by_earlier, &by_later, layout, row);
    }

    /// Sets `row` to the equation that the vehicle has landed, if that is likely, and returns its weight.
    /// Its tails are heavy, since a flight may also begin in the air.
    pub(super) fn fill_landing_row(&self, layout: &Layout, row: &mut Vec<Term>) -> Option<f64> {
        let height = Key::Position.at() + 2;
        let place = layout.of_core(height).filter(|_| self.inflation.is_likely_landed)?;
        let (order, height_m) = (Order::of(layout), self.whole.next[height] + self.error[height]);
        *row = vec![(0, -height_m), (order.index(place, order.later), 1.0)];
        Some(2.0 / (LANDED_M.powi(2) + height_m.powi(2)))
    }

    /// Shows `take` each equation of the motion between two keyframes, with its variance and what that is learned as.
    /// Beside odometry an IMU has all of them, and the odometry adds those of the position and the heading.
    pub(super) fn for_each_motion_row(
        &self,
        [earlier, later]: [&Keyframe; 2],
        terms: &Terms,
        row: &mut Vec<Term>,
        mut take: impl FnMut(&[Term], f64, Option<(Source, f64)>),
    ) {
        let mut take_rows = |interval: &Self, is_picked: &dyn Fn(usize) -> bool| {
            let disturbance = interval.disturbance(terms);
            for (index, _) in terms.layout.moving().filter(|it| is_picked(it.0)) {
                interval.fill_motion_row(index, &disturbance, terms, row);
                take(row, disturbance.variances[index], disturbance.sources[index]);
            }
        };
        let is_fused = self.motion.drive() == Drive::Odometry
            && later.at.imu.are_fusable_since(&earlier.at.imu)
            && terms.layout.has(Key::Tilt);
        if is_fused {
            let motion = Motion::beside_odometry(&earlier.at, &later.at);
            take_rows(&Self::by(motion, [earlier, later], &self.core), &|_| true);
        }
        take_rows(self, &|index| !is_fused || ODOMETRIC.contains(&index));
    }

    /// Sets `row` to the equation that one of the disturbance's independent noises is zero.
    fn fill_motion_row(
        &self,
        index: usize,
        disturbance: &Disturbance,
        terms: &Terms,
        row: &mut Vec<Term>,
    ) {
        let mut by_later = Core::zeros();
        by_later[index] = 1.0;
        for link in disturbance.links.iter().filter(|link| link.target == index) {
            by_later[link.source] -= link.slope;
        }
        let mut by_earlier = -self.whole.pull_back(&by_later);
        // The error then counts along the earlier keyframe's axes, so that no turn of the whole map changes
        // it. Otherwise a solve without damping, far from the start, would seem to measure that turn.
        if terms.is_wide && self.drive.has_attitude() && self.inflation.heading_rad2 == 0.0 {
            let swung = |key| by_later.vector(key).dot(&swing(self.error.vector(key)));
            by_earlier[Key::Heading.at()] -= swung(Key::Position) + swung(Key::Velocity);
        }
        row.clear();
        row.push((0, -by_later.dot(&self.error)));
        push_core_terms(&by_earlier, &by_later, &terms.layout, row);
    }
}

/// Completes a row that holds its residual and its indexed keys, and leaves it in rising order.
fn push_core_terms(by_earlier: &Core, by_later: &Core, layout: &Layout, row: &mut Vec<Term>) {
    let order = Order::of(layout);
    let push = |row: &mut Vec<Term>, jacobian: &Core, indices: Range<usize>, keyframe| {
        for index in indices.filter(|index| jacobian[*index] != 0.0) {
            row.extend(
                layout.of_core(index).map(|place| (order.index(place, keyframe), jacobian[index])),
            );
        }
    };
    push(row, by_earlier, MOVING_LEN..CORE_LEN, 0);
    row.sort_unstable_by_key(|term| term.0);
    push(row, by_later, 0..MOVING_LEN, order.later);
    push(row, by_earlier, 0..MOVING_LEN, order.earlier);
}
