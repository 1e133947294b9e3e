//! Takes over what an earlier flight has learned, and leaves the same for the next.

use std::sync::Arc;

use foldhash::HashMap;
use nalgebra::{DMatrix, Matrix3, Vector3};

use super::Smoother;
use super::active_set::{ActiveSet, DENSE_NODES, Record};
use crate::estimation::ekf::Navigator;
use crate::estimation::state::{Key, Values};
use crate::estimation::window::{Summary, Unknown};
use crate::math::{Information, shared_causes};
use crate::types::estimate::Beacon;
use crate::types::estimator::Setup;
use crate::types::measurement::NodeId;
use crate::types::memory::{Memory, Quantity, Remembered};

/// Enough for the calibration and the frame of any map, and for every correlation of a small one.
const MAX_CAUSES: usize = 48;
/// A radio's offset changes with its temperature and its battery.
const OFFSET_CHANGE_M: f64 = 0.03;
/// Of a number that a wide map gives as exact.
const LEAST_VARIANCE: f64 = 1e-8;

/// One quantity of a loaded map.
struct Recalled {
    key: Key,
    /// Less its nominal value.
    value: Vector3<f64>,
    covariance: Matrix3<f64>,
    shared: DMatrix<f64>,
}

impl Recalled {
    fn all(setup: &Setup) -> Vec<Self> {
        let nodes: HashMap<&NodeId, usize> =
            setup.nodes.iter().map(|it| (&it.id, it.index)).collect();
        let key_of = |quantity: &Quantity| {
            Some(match quantity {
                Quantity::RangeScale => Key::RangeScale,
                Quantity::RangeOffset => Key::RangeOffset,
                Quantity::RangeLatency => Key::Latency,
                Quantity::OdometryScale => Key::OdometryScale,
                Quantity::TagShift(id) => {
                    Key::Tag(setup.config.site.tag_ids().position(|tag| tag == *id)?)
                }
                Quantity::NodeOffset(id) => Key::NodeOffset(*nodes.get(id)?),
            })
        };
        let none = DMatrix::zeros(3, 0);
        let beacons = setup.map.iter().map(|(node, beacon)| {
            let shared_m = setup.memory.shared_m.get(&node.id).unwrap_or(&none);
            (Key::Node(node.index), beacon.position_m, beacon.covariance_m2, shared_m)
        });
        let calibration = (setup.memory.calibration.iter())
            .filter_map(|it| Some((key_of(&it.quantity)?, it.value, it.covariance, &it.shared)));
        let mut seen = foldhash::HashSet::default();
        let listed = beacons.chain(calibration).filter(|it| seen.insert(it.0));
        listed
            .map(|(key, value, covariance, shared)| Self {
                key,
                value,
                covariance,
                shared: shared.clone().resize_vertically(3, 0.0),
            })
            .collect()
    }

    /// What is left of its covariance without the causes.
    fn own(&self) -> Matrix3<f64> {
        let mut own = (self.covariance
            - (&self.shared * self.shared.transpose()).fixed_view::<3, 3>(0, 0))
        .symmetric_eigen();
        let change = if self.key == Key::RangeOffset { OFFSET_CHANGE_M.powi(2) } else { 0.0 };
        own.eigenvalues
            .apply(|variance| *variance = variance.max(1e-6 * self.covariance.trace()) + change);
        own.recompose()
    }
}

/// Takes a loaded map over, and gives the window's past. `None` unless its covariances are positive.
pub(super) fn recall(
    navigator: &mut Navigator,
    active_set: &mut ActiveSet,
    setup: &Setup,
) -> Option<Vec<Arc<Summary>>> {
    let all = Recalled::all(setup);
    let of_filter = |navigator: &Navigator| {
        let ekf = &navigator.ekf;
        Summary::of(&ekf.layout, &ekf.values, &ekf.gaussian).map(Arc::new)
    };
    let offsets = all.iter().filter(|it| matches!(it.key, Key::NodeOffset(_))).count();
    if offsets.max(setup.map.len()) <= DENSE_NODES {
        put_into_filter(navigator, all.iter());
        return Some(vec![of_filter(navigator)?]);
    }

    // A wide map starts out of the active set, and each node has a summary that ties it to the causes.
    active_set.is_wide = true;
    let mut past = vec![of_filter(navigator)?];
    let causes = all.iter().map(|it| it.shared.ncols()).max().unwrap_or(0);
    let mut groups: Vec<&Recalled> = all.iter().collect();
    groups.sort_by_key(|it| it.key.node());
    for group in groups.chunk_by(|a, b| a.key.node() == b.key.node()) {
        past.push(Arc::new(summary_of(group, causes, navigator)?));
        let Some(node) = group[0].key.node() else { continue };
        let mut record = Record::default();
        for it in
            group.iter().filter(|it| it.key == Key::Node(node) || navigator.priors.remember(it.key))
        {
            navigator.ekf.values.set(it.key, it.value);
            match it.key {
                Key::Node(_) => {
                    (record.place_m2, record.local_m2) = (it.covariance, Some(it.own()))
                }
                _ => record.offset_m2 = it.covariance.m11,
            }
        }
        active_set.set_record(node, Some(record));
    }
    put_into_filter(navigator, all.iter().filter(|it| it.key.node().is_none()));
    Some(past)
}

/// The equations that each quantity is its remembered value, plus its share of the causes.
fn summary_of(group: &[&Recalled], causes: usize, navigator: &Navigator) -> Option<Summary> {
    let ekf = &navigator.ekf;
    let listed = group.iter().map(|it| {
        (Unknown::Constant(it.key), ekf.layout.len_of(it.key), ekf.values.get(it.key) + it.value)
    });
    let own_len: usize = listed.clone().map(|it| it.1).sum();
    let (mut information, mut start) = (Information::zeros(own_len + causes), 1);
    for (it, (_, len, _)) in group.iter().zip(listed.clone()) {
        let own = it.own().view((0, 0), (len, len)) + DMatrix::identity(len, len) * LEAST_VARIANCE;
        let whitening = own.cholesky()?.l().try_inverse()?;
        let by_causes = -&whitening * it.shared.rows(0, len);
        for row in 0..len {
            let (own, shared) = (whitening.row(row), by_causes.row(row));
            let terms = (start..)
                .zip(own.iter().copied())
                .chain((1 + own_len..).zip(shared.iter().copied()));
            information.add(&terms.collect::<Vec<_>>(), 1.0);
        }
        start += len;
    }
    let causes = (causes > 0).then_some((Unknown::Causes, causes, Vector3::zeros()));
    Some(Summary::fixed(listed.chain(causes), information))
}

/// Puts quantities into the filter, with the errors that they share.
fn put_into_filter<'a>(navigator: &mut Navigator, recalled: impl Iterator<Item = &'a Recalled>) {
    let (ekf, mut rows, mut unwanted) = (&mut navigator.ekf, Vec::new(), Vec::new());
    for it in recalled {
        let (key, nominal) = (it.key, ekf.values.get(it.key));
        ekf.values.set(key, nominal + it.value);
        ekf.add(key, &it.own());
        let places = ekf.layout.range(key).into_iter().flatten();
        rows.extend(places.zip(it.shared.row_iter().map(|row| row.into_owned())));
        if !matches!(key, Key::Node(_)) && !navigator.priors.remember(key) {
            unwanted.push((key, nominal));
        }
    }
    for (count, (place, row)) in rows.iter().enumerate() {
        for (other, other_row) in &rows[..=count] {
            ekf.gaussian.add_noise(
                *place,
                *other,
                row.iter().zip(other_row).map(|(a, b)| a * b).sum(),
            );
        }
    }
    // The map moves to where it would be without the keys that these settings leave out.
    for (key, nominal) in unwanted {
        for (axis, place) in ekf.layout.range(key).into_iter().flatten().enumerate() {
            ekf.update(
                &[(place, 1.0)],
                nominal[axis] - ekf.values.get(key)[axis],
                f64::MIN_POSITIVE,
            );
        }
        ekf.remove(key);
        ekf.values.set(key, nominal);
    }
}

/// To micrometres, which halves the size of a map's file.
fn rounded(causes_m: DMatrix<f64>) -> DMatrix<f64> {
    causes_m.map(|it| (it * 1e6).trunc() / 1e6)
}

impl Smoother {
    /// `beacons` are the verified ones as published, and `turn` leads to their frame. `ids` names
    /// the tags and then the nodes.
    pub(in crate::estimation::slam) fn memory(
        &self,
        beacons: &[(usize, Beacon)],
        turn: &Matrix3<f64>,
        ids: [&[NodeId]; 2],
    ) -> Memory {
        let (ekf, nominal): (_, &Values) = (self.ekf(), &self.nominal);
        let named = |key: Key| match key {
            _ if self.navigator.priors.of(key).is_none_or(|prior| prior.is_held) => None,
            Key::RangeScale => Some(Quantity::RangeScale),
            Key::RangeOffset => Some(Quantity::RangeOffset),
            Key::Latency => Some(Quantity::RangeLatency),
            Key::OdometryScale => Some(Quantity::OdometryScale),
            Key::Tag(tag) => Some(Quantity::TagShift(ids[0][tag].clone())),
            Key::NodeOffset(node) => Some(Quantity::NodeOffset(ids[1][node].clone())),
            _ => None,
        };
        let of_site =
            ekf.layout.constants().iter().map(|it| it.0).filter(|key| key.node().is_none());
        let offsets = (0..ids[1].len())
            .filter(|node| self.node_offset_m(*node).is_some())
            .map(Key::NodeOffset);
        let quantities: Vec<(Key, Quantity)> =
            of_site.chain(offsets).filter_map(|key| Some((key, named(key)?))).collect();
        let keys = quantities.iter().map(|it| it.0).chain(beacons.iter().map(|it| Key::Node(it.0)));
        let causes =
            self.causes(&keys.map(|key| (key, ekf.layout.len_of(key))).collect::<Vec<_>>());
        let mut next_row = 0;
        let mut rows_of = |key| {
            let len = ekf.layout.len_of(key);
            next_row += len;
            causes.rows(next_row - len, len).into_owned()
        };
        let remembered = |(key, quantity): (Key, Quantity)| {
            let value: Vector3<f64> = ekf.values.get(key) - nominal.get(key);
            Remembered {
                quantity,
                value,
                covariance: self.covariance(key),
                shared: if key.node().is_some() { rounded(rows_of(key)) } else { rows_of(key) },
            }
        };
        let calibration = quantities.into_iter().map(remembered).collect();
        let turn = DMatrix::from_column_slice(3, 3, turn.as_slice());
        let shared_m = beacons.iter().map(|(node, it)| {
            (it.id.clone(), rounded(&turn * rows_of(Key::Node(*node)).resize_vertically(3, 0.0)))
        });
        Memory { calibration, shared_m: shared_m.collect(), ..Memory::default() }
    }

    /// A row for each number of these keys, which come with their lengths, and a column for each cause.
    fn causes(&self, keys: &[(Key, usize)]) -> DMatrix<f64> {
        let ekf = self.ekf();
        if !self.active_set.is_wide {
            let all: Vec<usize> =
                keys.iter().flat_map(|it| ekf.layout.range(it.0).unwrap_or_default()).collect();
            return shared_causes(
                all.len(),
                |row, column| ekf.gaussian.covariance(all[row], all[column]),
                MAX_CAUSES,
            );
        }
        // The causes are the calibration, and a few beacons that lie as far apart as they can.
        let mut layout = self.layout_with([].into_iter());
        let mut others: Vec<(Key, f64)> = keys
            .iter()
            .filter(|it| matches!(it.0, Key::Node(_)))
            .map(|it| (it.0, f64::MAX))
            .collect();
        while layout.len() - layout.moving_len() + 3 <= MAX_CAUSES
            && let Some(furthest) =
                (0..others.len()).max_by(|a, b| others[*a].1.total_cmp(&others[*b].1))
        {
            let (key, _) = others.swap_remove(furthest);
            layout.push(key);
            for (other, apart_m) in &mut others {
                *apart_m = apart_m.min((ekf.values.get(*other) - ekf.values.get(key)).norm());
            }
        }
        let causes = self.global_solve(layout, Vec::new()).causes(&self.window, keys);
        causes.unwrap_or_else(|| DMatrix::zeros(keys.iter().map(|it| it.1).sum(), 0))
    }
}
