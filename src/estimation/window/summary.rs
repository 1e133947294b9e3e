//! What a stretch of the flight, or a loaded map, says of the unknowns that outlast it.

use std::ops::Range;

use nalgebra::Vector3;

use super::interval::Order;
use crate::estimation::state::{Key, Layout, Values};
use crate::math::rotation::{swing, turn_about_z};
use crate::math::{Alignment, Gaussian, Information};

/// Stands for an exactly known number.
const LEAST_VARIANCE: f64 = 1e-10;
/// Keeps an unknown that has lost all its readings determined.
pub(super) const LEAST_INFORMATION: f64 = 1e-6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unknown {
    Constant(Key),
    /// A moving key at the keyframe where the submap with this number begins.
    Separator(usize, Key),
    /// Those of a loaded map. They enter linearly, so their value is always taken for zero.
    Causes,
}

impl Unknown {
    pub(super) fn key(self) -> Option<Key> {
        match self {
            Self::Constant(key) | Self::Separator(_, key) => Some(key),
            Self::Causes => None,
        }
    }

    /// Of a key in a layout whose vehicle is at this separator.
    pub(super) fn of(key: Key, separator: usize) -> Self {
        if key.is_moving() { Self::Separator(separator, key) } else { Self::Constant(key) }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub unknown: Unknown,
    /// In the information.
    pub indices: Range<usize>,
    /// Where it was linearised.
    pub value: Vector3<f64>,
}

/// It leaves out the calibration's own priors, which every solve adds afresh.
#[derive(Clone, Debug)]
pub(crate) struct Summary {
    pub(super) members: Vec<Member>,
    information: Information,
    /// It knows where in the map frame its members are, and not only how they lie among each other.
    is_fixed: bool,
}

fn members(listed: impl Iterator<Item = (Unknown, usize, Vector3<f64>)>) -> Vec<Member> {
    let mut end = 1;
    let member = |(unknown, len, value)| {
        end += len;
        Member { unknown, indices: end - len..end, value }
    };
    listed.map(member).collect()
}

impl Summary {
    /// Each unknown comes with its length and its value, in the order of the information.
    pub(crate) fn fixed(
        unknowns: impl Iterator<Item = (Unknown, usize, Vector3<f64>)>,
        information: Information,
    ) -> Self {
        Self { members: members(unknowns), information, is_fixed: true }
    }

    /// `information` is in the layout's order.
    pub(super) fn over(
        (layout, values, separator): (&Layout, &Values, usize),
        information: Information,
    ) -> Self {
        let keys = layout.keys().iter();
        let listed = keys
            .map(|(key, places)| (Unknown::of(*key, separator), places.len(), values.get(*key)));
        Self::fixed(listed, information)
    }

    /// The information of a Gaussian over a layout. `None` unless it is a covariance.
    pub(crate) fn of(layout: &Layout, values: &Values, gaussian: &Gaussian) -> Option<Self> {
        let size = layout.len();
        let covariance = Information::from_fn(size, |row, column| match column {
            0 => 0.0,
            _ => {
                gaussian.covariance(row - 1, column - 1) + LEAST_VARIANCE * f64::from(row == column)
            }
        });
        let inverse = covariance.solve(&(1..=size).collect::<Vec<_>>(), &[])?.covariance;
        let information = Information::from_fn(size, |row, column| match column {
            0 => 0.0,
            _ => inverse[(row - 1) * size + column - 1],
        });
        Some(Self::over((layout, values, 0), information))
    }

    /// What a sweep has left: the layout's keys, and then its spare keyframe, if it has one. `value` gives
    /// each unknown's value, and `separator` is where the sweep has ended.
    pub(super) fn of_sweep(
        (system, layout): (&Information, &Layout),
        separator: usize,
        value: impl Fn(Unknown) -> Vector3<f64>,
        is_fixed: bool,
    ) -> Self {
        let (order, vehicle) = (Order::of(layout), layout.vehicle());
        let last = layout.keys().iter().map(|it| (Unknown::of(it.0, separator), it.1.len()));
        let first = vehicle.keys().iter().filter(|_| layout.has_spare_keyframe());
        let first = first.map(|it| (Unknown::Separator(separator - 1, it.0), it.1.len()));
        let indices: Vec<usize> =
            (0..layout.len()).map(|it| order.index(it, order.earlier)).collect();
        let members = members(last.chain(first).map(|(it, len)| (it, len, value(it))));
        Self { members, information: system.picked(&indices), is_fixed }
    }

    pub(super) fn has(&self, unknown: Unknown) -> bool {
        self.members.iter().any(|it| it.unknown == unknown)
    }

    pub(super) fn is_finite(&self) -> bool {
        (1..=self.len())
            .map(|it| self.information.get(it, it) + self.information.get(it, 0))
            .all(f64::is_finite)
    }

    pub(super) fn len(&self) -> usize {
        self.members.last().map_or(0, |it| it.indices.end - 1)
    }

    /// Those whose place or offset it has, ascending.
    pub(super) fn nodes(&self) -> Vec<usize> {
        let mut nodes: Vec<usize> =
            self.members.iter().filter_map(|it| it.unknown.key()?.node()).collect();
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }

    /// Keeps what some unknowns said of the others, and drops what is known of themselves.
    pub(super) fn without(&self, is_dropped: impl Fn(Unknown) -> bool) -> Self {
        let (dropped, kept): (Vec<&Member>, Vec<&Member>) =
            self.members.iter().partition(|it| is_dropped(it.unknown));
        let mut information = self.information.clone();
        for index in dropped.iter().flat_map(|it| it.indices.clone()) {
            information.add_entry(index, index, LEAST_INFORMATION.powi(2));
            information.forget(index);
        }
        let indices: Vec<usize> = kept.iter().flat_map(|it| it.indices.clone()).collect();
        let members = members(kept.iter().map(|it| (it.unknown, it.indices.len(), it.value)));
        Self { members, information: information.picked(&indices), is_fixed: self.is_fixed }
    }

    /// All that two say, linearised at the present values.
    pub(super) fn joined(&self, other: &Self, value: impl Fn(Unknown) -> Vector3<f64>) -> Self {
        let all =
            self.members.iter().chain(other.members.iter().filter(|it| !self.has(it.unknown)));
        let members = members(all.map(|it| (it.unknown, it.indices.len(), value(it.unknown))));
        let mut information = Information::zeros(members.last().map_or(0, |it| it.indices.end - 1));
        let start = |unknown| Some(members.iter().find(|it| it.unknown == unknown)?.indices.start);
        for part in [self, other] {
            part.add_to(&mut information, &value, start);
        }
        Self { members, information, is_fixed: self.is_fixed || other.is_fixed }
    }

    /// Adds itself to a system that is linearised at other values. `start` gives an unknown's first
    /// index there, unless it is held fixed.
    pub(super) fn add_to(
        &self,
        system: &mut Information,
        value: impl Fn(Unknown) -> Vector3<f64>,
        start: impl Fn(Unknown) -> Option<usize>,
    ) {
        let information = self.at(value);
        let pairs: Vec<(usize, usize)> = [(0, 0)].into_iter().chain(self.indices(start)).collect();
        for (count, &(here, there)) in pairs.iter().enumerate().skip(1) {
            for &(other_here, other_there) in &pairs[..=count] {
                system.add_entry(there, other_there, information.get(here, other_here));
            }
        }
    }

    /// Pairs its own indices with those of a system.
    pub(super) fn indices(
        &self,
        start: impl Fn(Unknown) -> Option<usize>,
    ) -> impl Iterator<Item = (usize, usize)> {
        let pairs = move |it: &Member| Some(it.indices.clone().zip(start(it.unknown)?..));
        self.members.iter().filter_map(pairs).flatten()
    }

    /// How each member has moved since it was linearised, beyond the shift and the turn that all share.
    fn strains(&self, value: impl Fn(Unknown) -> Vector3<f64>) -> (Vec<Vector3<f64>>, Frame) {
        let values: Vec<Vector3<f64>> = self.members.iter().map(|it| value(it.unknown)).collect();
        let (mut alignment, mut frame, mut count) = (Alignment::default(), Frame::default(), 0.0);
        for (member, value_m) in self.members.iter().zip(&values).filter(|_| !self.is_fixed) {
            if matches!(member.unknown.key(), Some(Key::Node(_) | Key::Position)) {
                alignment.add(member.value, *value_m);
                count += 1.0;
                for (centre_m, place_m) in frame.centres_m.iter_mut().zip([member.value, *value_m])
                {
                    *centre_m += (place_m.xy().push(0.0) - *centre_m) / count;
                }
            }
        }
        frame.turn_rad = alignment.turn_rad();
        let back = nalgebra::UnitComplex::new(-frame.turn_rad);
        let turned = |vector: Vector3<f64>| (back * vector.xy()).push(vector.z);
        let strain = |(member, value): (&Member, Vector3<f64>)| match member.unknown.key() {
            Some(Key::Node(_) | Key::Position) => {
                turned(value - frame.centres_m[1]) - (member.value - frame.centres_m[0])
            }
            Some(Key::Velocity) => turned(value) - member.value,
            Some(Key::Heading) => value - Vector3::x() * frame.turn_rad - member.value,
            _ => value - member.value,
        };
        (self.members.iter().zip(values).map(strain).collect(), frame)
    }

    /// The furthest that one of its nodes has moved among the others.
    pub(super) fn strain_m(&self, value: impl Fn(Unknown) -> Vector3<f64>) -> f64 {
        let strains = self.members.iter().zip(self.strains(value).0);
        let of_nodes = strains.filter(|it| matches!(it.0.unknown, Unknown::Constant(Key::Node(_))));
        of_nodes.map(|it| it.1.norm()).fold(0.0, f64::max)
    }

    /// Its information at other values.
    ///
    /// Unless it is fixed, it turns with its members, and has nothing to say of that turn. A loop may
    /// therefore swing it by any angle, and summaries from different times never fake a compass.
    pub(super) fn at(&self, value: impl Fn(Unknown) -> Vector3<f64>) -> Information {
        let ((strains, frame), mut information) = (self.strains(value), self.information.clone());
        let [mut moved, mut swung] = [(); 2].map(|()| vec![0.0; self.len() + 1]);
        for (member, strain) in self.members.iter().zip(strains) {
            let swing = match member.unknown.key() {
                Some(Key::Node(_) | Key::Position) => {
                    swing(member.value + strain - frame.centres_m[0])
                }
                Some(Key::Velocity) => swing(member.value + strain),
                Some(Key::Heading) => Vector3::x(),
                _ => Vector3::zeros(),
            };
            for (index, axis) in member.indices.clone().zip(0..3) {
                (moved[index], swung[index]) = (strain[axis], swing[axis]);
            }
        }
        information.shift(&moved);
        if !self.is_fixed {
            information.ignore(&swung);
            let vectors =
                self.members.iter().filter(|it| it.unknown.key().is_some_and(Key::turns_with_map));
            let starts: Vec<usize> = vectors.map(|it| it.indices.start).collect();
            let turned = turn_about_z(frame.turn_rad, Vector3::x());
            information.turn(&starts, [turned.x, turned.y]);
        }
        information
    }

    /// Where on the site it is, unless it has no place.
    pub(super) fn middle_m(&self) -> Option<Vector3<f64>> {
        let is_place =
            |it: &&Member| matches!(it.unknown.key(), Some(Key::Node(_) | Key::Position));
        let count = self.members.iter().filter(is_place).count();
        let sum_m: Vector3<f64> = self.members.iter().filter(is_place).map(|it| it.value).sum();
        (count > 0).then(|| sum_m / count as f64)
    }
}

/// The level move of a summary's members: their centre then and now, and the turn about it.
#[derive(Default)]
struct Frame {
    centres_m: [Vector3<f64>; 2],
    turn_rad: f64,
}
