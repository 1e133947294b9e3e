//! The stored stretch of flight: knots, and the measurements between them.

use std::collections::VecDeque;
use std::ops::RangeBounds;

use nalgebra::Vector3;

use super::KnotState;
use super::interval::Interval;
use super::prior::Prior;
use crate::filter::vehicle::{Antenna, HEADING, MOVING_STATES, Motion, VELOCITY};
use crate::filter::{Gaussian, Vehicle};

/// Measurements of one kind this close in time are stored as their mean.
const MERGE_S: f64 = 0.15;
/// Unless they differ by more than this many sigmas, since one may be an outlier.
const MERGE_SIGMAS: f64 = 3.0;
const MERGE_LOOKBACK: usize = 64;
const MAX_SIGHTINGS_PER_KNOT: usize = 4096;

/// A point on the vehicle at some time, in a form that follows the knots when they are corrected.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    /// The number of the knot before it, counted from the start.
    knot: usize,
    pub time_s: f64,
    /// From that knot, along the odometry's axes.
    pub(super) offset_m: Vector3<f64>,
}

/// Where a range was taken from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Tag(usize),
    Node(usize),
}

/// The mean of `count` readings, each with `variance_m2`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub place: Place,
    pub value_m: f64,
    pub variance_m2: f64,
    pub count: f64,
}

impl Reading {
    fn absorb(&mut self, next: &Self) -> bool {
        let is_close = next.place.time_s - self.place.time_s < MERGE_S / 2.0;
        let agrees =
            (next.value_m - self.value_m).powi(2) < MERGE_SIGMAS.powi(2) * self.variance_m2;
        let is_alike = (0.5..2.0).contains(&(next.variance_m2 / self.variance_m2));
        if !(is_close && agrees && is_alike) {
            return false;
        }
        self.count += 1.0;
        self.place.time_s += (next.place.time_s - self.place.time_s) / self.count;
        self.place.offset_m += (next.place.offset_m - self.place.offset_m) / self.count;
        self.value_m += (next.value_m - self.value_m) / self.count;
        self.variance_m2 += (next.variance_m2 - self.variance_m2) / self.count;
        true
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub from: Origin,
    pub to: usize,
    pub reading: Reading,
}

/// Which states of a knot owe nothing to the knot before.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Restart {
    pub position: bool,
    pub heading: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Knot {
    pub time_s: f64,
    pub state: KnotState,
    pub odometer_m: Vector3<f64>,
    pub restart: Restart,
    /// The filter's own belief, which is the prior of a restarted state.
    pub filtered: KnotState,
    pub filtered_heading_variance_rad2: f64,
    /// From here to the next knot.
    pub motion: Motion,
    pub sightings: Vec<Sighting>,
    pub heights: Vec<Reading>,
}

impl Knot {
    fn of(vehicle: &Vehicle, state: &Gaussian, restart: Restart) -> Self {
        let mut filtered = KnotState::from_column_slice(&state.mean()[..MOVING_STATES]);
        filtered.fixed_rows_mut::<3>(VELOCITY).copy_from(&vehicle.velocity_m_s(state));
        Self {
            time_s: vehicle.state_time_s(),
            state: filtered,
            odometer_m: vehicle.odometer_m(),
            restart,
            filtered,
            filtered_heading_variance_rad2: state.variance(HEADING),
            motion: vehicle.motion(),
            sightings: Vec::new(),
            heights: Vec::new(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct History {
    pub(super) prior: Prior,
    /// Never empty. The last one is open: it takes the new measurements.
    pub(super) knots: VecDeque<Knot>,
    first_knot: usize,
    /// Whether the heading was known when the open knot was made.
    knew_heading: bool,
}

impl History {
    pub(crate) fn new(vehicle: &Vehicle, state: &Gaussian) -> Self {
        let knots = VecDeque::from([Knot::of(vehicle, state, Restart::default())]);
        Self {
            prior: Prior::from_filter(state),
            knots,
            first_knot: 0,
            knew_heading: vehicle.knows_heading(),
        }
    }

    /// Drops every knot. The filter's belief stands in for them.
    pub(crate) fn collapse(&mut self, vehicle: &Vehicle, state: &Gaussian) {
        *self =
            Self { first_knot: self.first_knot + self.knots.len(), ..Self::new(vehicle, state) };
    }

    pub(crate) fn knot_count(&self) -> usize {
        self.knots.len()
    }

    pub(crate) fn sighting_count(&self) -> usize {
        self.knots.iter().map(|knot| knot.sightings.len()).sum()
    }

    fn open(&self) -> &Knot {
        &self.knots[self.knots.len() - 1]
    }

    fn open_mut(&mut self) -> &mut Knot {
        let last = self.knots.len() - 1;
        &mut self.knots[last]
    }

    pub(crate) fn span_s(&self) -> f64 {
        self.open().time_s - self.knots[0].time_s
    }

    /// The time and the motion of the open knot.
    pub(crate) fn open_since(&self) -> (f64, Motion) {
        (self.open().time_s, self.open().motion)
    }

    /// Closes the open knot's interval at the vehicle's present state.
    pub(crate) fn add_knot(&mut self, vehicle: &Vehicle, state: &Gaussian, mut restart: Restart) {
        restart.heading |= !(self.knew_heading && vehicle.knows_heading());
        self.knew_heading = vehicle.knows_heading();
        self.open_mut().sightings.shrink_to_fit();
        self.open_mut().heights.shrink_to_fit();
        self.knots.push_back(Knot::of(vehicle, state, restart));
    }

    /// For a change of motion right after `add_knot`.
    pub(crate) fn set_open_motion(&mut self, motion: Motion) {
        self.open_mut().motion = motion;
    }

    pub(crate) fn place(&self, vehicle: &Vehicle, antenna: &Antenna) -> Place {
        let moved_m = if vehicle.motion() == Motion::Odometry {
            vehicle.odometer_m() - self.open().odometer_m
        } else {
            Vector3::zeros()
        };
        Place {
            knot: self.first_knot + self.knots.len() - 1,
            time_s: vehicle.now_s(),
            offset_m: moved_m + antenna.odometry_offset_m,
        }
    }

    /// The position and the heading at a place, while it lies between two stored knots.
    pub(crate) fn locate(&self, place: &Place) -> Option<(Vector3<f64>, f64)> {
        let index = place.knot.checked_sub(self.first_knot)?;
        let (start, end) = (self.knots.get(index)?, self.knots.get(index + 1)?);
        let interval = Interval::new([start, end], [&start.state, &end.state]);
        Some((interval.locate(place).position_m, interval.heading_rad))
    }

    pub(crate) fn add_range(
        &mut self,
        place: Place,
        from: Origin,
        to: usize,
        range_m: f64,
        variance_m2: f64,
    ) {
        let reading = Reading { place, value_m: range_m, variance_m2, count: 1.0 };
        let sightings = &mut self.open_mut().sightings;
        let last = sightings
            .iter_mut()
            .rev()
            .take(MERGE_LOOKBACK)
            .find(|last| last.to == to && last.from == from);
        if !last.is_some_and(|last| last.reading.absorb(&reading))
            && sightings.len() < MAX_SIGHTINGS_PER_KNOT
        {
            sightings.push(Sighting { from, to, reading });
        }
    }

    pub(crate) fn add_height(&mut self, place: Place, height_m: f64, variance_m2: f64) {
        let reading = Reading { place, value_m: height_m, variance_m2, count: 1.0 };
        let heights = &mut self.open_mut().heights;
        if !heights.last_mut().is_some_and(|last| last.absorb(&reading))
            && heights.len() < MAX_SIGHTINGS_PER_KNOT
        {
            heights.push(reading);
        }
    }

    /// Removes a node's ranges within some time.
    pub(crate) fn discard(&mut self, node: usize, during_s: impl RangeBounds<f64>) {
        let is_void = |sighting: &Sighting| {
            (sighting.to == node || sighting.from == Origin::Node(node))
                && during_s.contains(&sighting.reading.place.time_s)
        };
        self.knots.iter_mut().for_each(|knot| knot.sightings.retain(|sighting| !is_void(sighting)));
    }

    /// Tells the history of a constant that the filter added or started afresh.
    pub(crate) fn restart_constant(&mut self, index: usize, mean: f64, variance: f64) {
        self.prior.restart(index, mean, variance);
    }

    pub(super) fn drop_oldest(&mut self, count: usize, prior: Prior) {
        self.knots.drain(..count);
        self.first_knot += count;
        self.prior = prior;
    }
}
