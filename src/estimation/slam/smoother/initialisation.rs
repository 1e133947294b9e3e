//! The stored readings as a survey for the first map, and that map's way into the window.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Vector3};

use super::Smoother;
use super::heard::Heard;
use super::series::{RANGE_SIGMA_M, Series, despiked, value_at};
use crate::estimation::models::{
    Drive, Inflation, Mounting, Observation, Reckoning, Sensor, Source, tag_m,
};
use crate::estimation::search::{Bearing, Epoch, InitialMap, SensedLayout, Survey};
use crate::estimation::state::{CoreExt, Key};
use crate::estimation::window::{Reading, Uncertainty};
use crate::math::median;

const MAX_EPOCHS: usize = 80;
/// A long range has a sigma of this share of itself.
const RANGE_SIGMA_SHARE: f64 = 0.005;
/// Epochs differ by at least this many of those sigmas in some range.
const SPACING_SIGMAS: f64 = 2.5;
/// A gyro's bias turns its frame little within this time.
const SENSED_S: f64 = 60.0;
/// Among the beacons, a range is about this many times as long as it differs from their mean. In the very
/// middle it is more, and no site is smaller than the second.
const RANGE_PER_PSEUDORANGE: f64 = 4.0;
const LEAST_TYPICAL_M: f64 = 5.0;
/// Of a first path and its speed, until the first solve.
const ROUGH_M2: f64 = 0.25;

/// Keeps the epochs at which some range has changed by the spacing since the last one kept.
fn spaced(epochs: &[Epoch], spacing_m: f64) -> Vec<Epoch> {
    let mut kept: Vec<Epoch> = Vec::new();
    for epoch in epochs {
        let has_moved = |last: &Epoch| {
            let pairs = last.ranges_m.iter().zip(&epoch.ranges_m).filter_map(|(a, b)| a.zip(*b));
            pairs.map(|(a, b)| (a - b).abs()).reduce(f64::max).is_none_or(|it| it >= spacing_m)
        };
        if kept.last().is_none_or(has_moved) {
            kept.push(epoch.clone());
        }
    }
    kept
}

impl Smoother {
    pub(in crate::estimation::slam) fn span_s(&self) -> f64 {
        self.window.span_s()
    }

    pub(super) fn readings(&self) -> impl Iterator<Item = (usize, &Reading)> {
        self.window.numbers().filter_map(|number| Some((number, self.window.reading(number)?)))
    }

    /// At each epoch, the way to each of these nodes along the body's axes. Empty unless the tags show that.
    fn tag_bearings(&self, nodes: &[usize], epochs: &[Epoch]) -> Vec<Vec<Option<Bearing>>> {
        let mut links: BTreeMap<(usize, usize), Series> = BTreeMap::new();
        for (_, reading) in self.readings().filter(|_| self.has_handed_tags) {
            let Some((tag, node)) = reading.observation.link() else { continue };
            links.entry((node, tag)).or_default().push((reading.at.time_s, reading.value_m));
        }
        links.values_mut().for_each(|it| *it = despiked(it));
        let bearing = |node: usize, time_s| {
            let heard = links.range((node, 0)..(node + 1, 0)).filter_map(|((_, tag), series)| {
                Some((self.window.values.get(Key::Tag(*tag)).xy(), value_at(series, time_s)?))
            });
            Bearing::of(&heard.collect::<Vec<_>>())
        };
        let epochs = epochs.iter().filter(|_| self.has_handed_tags);
        epochs.map(|it| nodes.iter().map(|node| bearing(*node, it.time_s)).collect()).collect()
    }

    /// Whether an odometry gives the path, and no placed node makes ranges of the differences.
    pub(in crate::estimation::slam) fn lacks_reference(&self) -> bool {
        self.is_frame_free
            && self.beacons.is_empty()
            && self.navigator.drive() == Drive::Odometry
            && self.has_only_differences()
    }

    /// The survey, and the node of each of its beacons. `None` until enough are heard.
    pub(in crate::estimation::slam) fn survey(&self) -> Option<(Survey, Vec<usize>)> {
        let mut links: BTreeMap<[Option<usize>; 2], Series> = BTreeMap::new();
        let mut between: BTreeMap<[usize; 2], Vec<f64>> = BTreeMap::new();
        let mut heights = Series::new();
        for (_, reading) in self.readings() {
            let sample = (reading.at.time_s, reading.value_m);
            match reading.observation {
                Observation::Altitude => heights.extend((!reading.is_struck).then_some(sample)),
                Observation::Fix { .. } => {}
                Observation::Range { .. } | Observation::Difference { .. } => {
                    links.entry(reading.observation.ends()).or_default().push(sample)
                }
                Observation::Baseline { nodes: [from, to] } => {
                    between.entry([from.min(to), from.max(to)]).or_default().push(sample.1)
                }
            }
        }
        let (heard, nodes) = Heard::of(links)?;
        let has_clock = matches!(heard, Heard::Differences(_));
        let has_path = self.lacks_reference();

        let planar = self.ekf().layout.is_planar();
        let epoch = |time_s: f64| Epoch {
            time_s,
            ranges_m: heard.ranges_m(nodes.len(), time_s),
            place_m: None,
            height_m: match self.ekf().layout.is_grounded() {
                true => (!planar).then_some(0.0),
                false => value_at(&heights, time_s).map(|it| it - self.start_m().z),
            },
        };
        let is_redundant = |it: &Epoch| {
            it.ranges_m.iter().flatten().chain(&it.height_m).count()
                > 3 - usize::from(planar) + usize::from(has_clock)
        };
        let all: Vec<Epoch> = self
            .window
            .keyframes()
            .iter()
            .map(|it| {
                let mounting = Mounting::of(it.drive, &it.at);
                let place_m =
                    || tag_m(&it.core, &self.window.values, 0, mounting).0 - self.start_m();
                Epoch { place_m: has_path.then(place_m), ..epoch(it.at.time_s) }
            })
            .filter(is_redundant)
            .collect();
        let sizes_m = all.iter().flat_map(|it| it.ranges_m.iter().flatten().map(|it| it.abs()));
        let typical_m = match has_clock {
            true => (RANGE_PER_PSEUDORANGE * median(sizes_m.collect())).max(LEAST_TYPICAL_M),
            false => median(sizes_m.collect()),
        };
        let range_sigma_m = RANGE_SIGMA_M.max(RANGE_SIGMA_SHARE * typical_m);
        let spacings_m = (0..60).map(|step| SPACING_SIGMAS * range_sigma_m * 1.3f64.powi(step));
        let epochs = spacings_m.map(|it| spaced(&all, it)).find(|it| it.len() <= MAX_EPOCHS)?;
        let index = |node| nodes.iter().position(|it| *it == node);
        let pair = |([a, b], values): ([usize; 2], Vec<f64>)| {
            // The lower of two middle ones, since outliers read long.
            Some(([index(a)?, index(b)?], -median(values.iter().map(|it| -it).collect())))
        };
        let since_s =
            self.navigator.reckoned_since_s().unwrap_or(f64::MAX).max(self.now_s() - SENSED_S);
        let arm_m = self.window.values.get(Key::Tag(0));
        let marks: Vec<_> = (self.window.keyframes().iter().map(|it| &it.at))
            .filter(|at| at.time_s >= since_s)
            .map(|at| (epoch(at.time_s), *at))
            .collect();
        let of_imu = self.navigator.imu_since_s().map(|_| Sensor::Imu);
        let tag_at_m = |at: &Reckoning| {
            of_imu.map_or(at.odometer_m, |_| at.imu.travel_m) + at.attitude * arm_m
        };
        let sensed_m =
            Vec::from_iter(marks.iter().map(|(epoch, at)| (epoch.clone(), tag_at_m(at))));
        let survey = Survey {
            bearings: self.tag_bearings(&nodes, &epochs),
            sensed: (!has_clock).then(|| SensedLayout::of(&sensed_m, typical_m)).flatten(),
            sensor: self
                .navigator
                .odometry_since_s()
                .map(|_| Sensor::Odometry)
                .or(of_imu)
                .filter(|_| !has_path),
            has_clock,
            marks,
            tag_m: arm_m,
            pairs: between.into_iter().filter_map(pair).collect(),
            beacons: nodes.len(),
            height_sigma_m: self.noise().variance(Source::Altimeter).sqrt().max(range_sigma_m),
            epochs,
            typical_m,
            range_sigma_m,
            planar,
        };
        (!survey.epochs.is_empty() && nodes.len() > 2).then_some((survey, nodes))
    }

    /// Lays the window's path along an initial map. From then on the beacons hold the frame's turn.
    /// `heading_rad` is that of the odometry's or the IMU's frame, if it is known.
    pub(in crate::estimation::slam) fn found(
        &mut self,
        survey: &Survey,
        initial_map: &InitialMap,
        heading_rad: Option<f64>,
    ) {
        self.abandon_solve();
        self.forget_earth();
        self.add_keyframe(Inflation::default());
        let (drive, rough_m2) = (Drive::CONSTANT_VELOCITY, self.navigator.each_axis(ROUGH_M2));
        let (start_m, axes) = (self.start_m(), self.navigator.each_axis(1.0));
        for keyframe in self.window.keyframes_mut().skip(1) {
            let [before_m, place_m, after_m] = [-0.5, 0.0, 0.5]
                .map(|later_s| survey.place_m(initial_map, keyframe.at.time_s + later_s));
            keyframe.core.set_vector(Key::Position, start_m + axes * (place_m - start_m));
            keyframe.core.set_vector(Key::Velocity, axes * (after_m - before_m));
            keyframe.core[Key::AltimeterBias.at()] = 0.0;
            (keyframe.drive, keyframe.inflation) = (drive, Inflation::default());
            keyframe.uncertainty = Uncertainty { position_m2: rough_m2, ..keyframe.uncertainty };
        }
        let last = self.window.last_keyframe().core;
        for key in [Key::Position, Key::Velocity] {
            self.navigator.ekf.reset(key, last.vector(key), &(Matrix3::identity() * ROUGH_M2));
        }
        self.navigator.forget_heading();
        self.navigator.coast();
        self.navigator.note_range();
        self.window.values.core[Key::RangeOffset.at()] = initial_map.offset_m
            * f64::from(self.navigator.priors.of(Key::RangeOffset).is_some_and(|it| !it.is_held));
        self.founded_s = Some(self.now_s());
        let since_s = self.navigator.imu_since_s().and(self.navigator.reckoned_since_s());
        if let Some((heading_rad, since_s)) = heading_rad.zip(since_s) {
            self.follow(Sensor::Imu, heading_rad, since_s);
        }
        self.solver.insist(self.now_s());
    }

    /// The window's map and path, as a seed. `None` unless most of these beacons are placed.
    pub(in crate::estimation::slam) fn initial_map(
        &self,
        survey: &Survey,
        nodes: &[usize],
    ) -> Option<InitialMap> {
        let (values, keyframes) = (&self.window.values, self.window.keyframes());
        let place_m = |epoch: &Epoch| {
            let keyframe = keyframes
                .partition_point(|it| it.at.time_s < epoch.time_s)
                .min(keyframes.len() - 1);
            keyframes[keyframe].core.vector(Key::Position) - self.start_m()
        };
        (2 * nodes.iter().filter(|node| self.beacons.contains(node)).count() > nodes.len()).then(
            || InitialMap {
                beacons_m: nodes
                    .iter()
                    .map(|node| values.get(Key::Node(*node)) - self.start_m())
                    .collect(),
                path_m: survey.epochs.iter().map(place_m).collect(),
                offset_m: values.core.scalar(Key::RangeOffset),
                cost: f64::MAX,
                motion_cost: 0.0,
            },
        )
    }

    pub(in crate::estimation::slam) fn start_m(&self) -> Vector3<f64> {
        self.nominal.get(Key::Position)
    }

    /// The stored ranges of a node, with the vehicle's place at those that it took.
    pub(in crate::estimation::slam) fn ranges_of(
        &self,
        node: usize,
    ) -> impl Iterator<Item = (usize, Option<Vector3<f64>>)> {
        self.readings().filter(move |it| it.1.involves(node)).map(|(number, reading)| {
            let vehicle_m = || self.window.state_at(&reading.at).0.vector(Key::Position);
            (number, (!reading.is_between_nodes()).then(vehicle_m))
        })
    }
}
