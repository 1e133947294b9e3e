//! Takes over what an earlier flight has learned, and leaves the same for the next.

use nalgebra::{DMatrix, Matrix3, Vector3};

use super::Belief;
use crate::ekf::Navigator;
use crate::estimate::Beacon;
use crate::estimator::Setup;
use crate::math::shared_causes;
use crate::measurement::NodeId;
use crate::memory::{Memory, Quantity, Remembered};
use crate::state::{Key, Values};

/// Enough for the calibration and the frame of any map, and for every correlation of a small one.
const MAX_CAUSES: usize = 48;
/// A radio's offset changes with its temperature and its battery.
const OFFSET_CHANGE_M: f64 = 0.03;

fn key_of(quantity: &Quantity, setup: &Setup) -> Option<Key> {
    Some(match quantity {
        Quantity::RangeScale => Key::RangeScale,
        Quantity::RangeOffset => Key::RangeOffset,
        Quantity::RangeLatency => Key::Latency,
        Quantity::OdometryScale => Key::OdometryScale,
        Quantity::TagShift(id) => Key::Tag(setup.config.site.tag_ids().position(|tag| tag == *id)?),
        Quantity::NodeOffset(id) => {
            Key::NodeOffset(setup.nodes.iter().find(|node| node.id == *id)?.index)
        }
    })
}

/// Puts the loaded beacons and their calibration into the filter, with the errors that they share.
pub(super) fn recall(navigator: &mut Navigator, setup: &Setup) {
    let none = DMatrix::zeros(3, 0);
    let beacons = setup.map.iter().map(|(node, beacon)| {
        let shared_m = setup.memory.shared_m.get(&node.id).unwrap_or(&none);
        (Key::Node(node.index), beacon.position_m, beacon.covariance_m2, shared_m)
    });
    let calibration = (setup.memory.calibration.iter())
        .filter_map(|it| Some((key_of(&it.quantity, setup)?, it.value, it.covariance, &it.shared)));
    let (ekf, mut rows, mut unwanted) = (&mut navigator.ekf, Vec::new(), Vec::new());
    for (key, value, covariance, shared) in beacons.chain(calibration) {
        if ekf.layout.has(key) {
            continue;
        }
        let shared = shared.clone().resize_vertically(3, 0.0);
        let mut own = (covariance - (&shared * shared.transpose()).fixed_view::<3, 3>(0, 0))
            .symmetric_eigen();
        let change = if key == Key::RangeOffset { OFFSET_CHANGE_M.powi(2) } else { 0.0 };
        own.eigenvalues
            .apply(|variance| *variance = variance.max(1e-6 * covariance.trace()) + change);
        let nominal = ekf.values.get(key);
        ekf.values.set(key, nominal + value);
        ekf.add(key, &own.recompose());
        rows.extend(
            ekf.layout
                .range(key)
                .into_iter()
                .flatten()
                .zip(shared.row_iter().map(|row| row.into_owned())),
        );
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

impl Belief {
    /// `beacons` are the verified ones as published, and `turn` leads to their frame. `ids` names
    /// the tags and then the nodes.
    pub(in crate::slam) fn memory(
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
        let quantities: Vec<(Key, Quantity)> = ekf
            .layout
            .constants()
            .iter()
            .filter_map(|(key, _)| Some((*key, named(*key)?)))
            .collect();
        let keys = quantities.iter().map(|it| it.0).chain(beacons.iter().map(|it| Key::Node(it.0)));
        let places = |key| ekf.layout.range(key).unwrap_or_default();
        let all: Vec<usize> = keys.flat_map(places).collect();
        let causes = shared_causes(
            all.len(),
            |row, column| ekf.gaussian.covariance(all[row], all[column]),
            MAX_CAUSES,
        );
        let mut next_row = 0;
        let mut rows_of = |key| {
            next_row += places(key).len();
            causes.rows(next_row - places(key).len(), places(key).len()).into_owned()
        };
        let remembered = |(key, quantity): (Key, Quantity)| {
            let value: Vector3<f64> = ekf.values.get(key) - nominal.get(key);
            Remembered { quantity, value, covariance: ekf.covariance(key), shared: rows_of(key) }
        };
        let calibration = quantities.into_iter().map(remembered).collect();
        let turn = DMatrix::from_column_slice(3, 3, turn.as_slice());
        let shared_m = beacons.iter().map(|(node, it)| {
            (it.id.clone(), &turn * rows_of(Key::Node(*node)).resize_vertically(3, 0.0))
        });
        Memory { calibration, shared_m: shared_m.collect(), ..Memory::default() }
    }
}
