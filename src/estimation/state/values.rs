//! A value for every key, whether it is estimated or fixed, and a derivative by them.

use arrayvec::ArrayVec;
use nalgebra::{SVector, Vector3};

use super::key::{CORE_LEN, Home, Key, MOVING_LEN};

/// The vehicle and the calibration that all nodes share.
pub(crate) type Core = SVector<f64, CORE_LEN>;

pub(crate) trait CoreExt {
    fn scalar(&self, key: Key) -> f64;
    fn vector(&self, key: Key) -> Vector3<f64>;
    /// A single number is in x.
    fn value(&self, key: Key) -> Vector3<f64>;
    fn set_vector(&mut self, key: Key, vector: Vector3<f64>);
    /// The same vehicle, with another's calibration.
    fn calibrated_as(&self, other: &Self) -> Self;
}

impl CoreExt for Core {
    #[inline]
    fn scalar(&self, key: Key) -> f64 {
        self[key.at()]
    }

    #[inline]
    fn vector(&self, key: Key) -> Vector3<f64> {
        self.fixed_rows::<3>(key.at()).into()
    }

    #[inline]
    fn value(&self, key: Key) -> Vector3<f64> {
        match key.len(3) {
            1 => Vector3::x() * self.scalar(key),
            2 => self.fixed_rows::<2>(key.at()).push(0.0),
            _ => self.vector(key),
        }
    }

    #[inline]
    fn set_vector(&mut self, key: Key, vector: Vector3<f64>) {
        self.fixed_rows_mut::<3>(key.at()).copy_from(&vector);
    }

    fn calibrated_as(&self, other: &Self) -> Self {
        let mut core = *other;
        core.fixed_rows_mut::<MOVING_LEN>(0).copy_from(&self.fixed_rows::<MOVING_LEN>(0));
        core
    }
}

/// A key that was never set is zero.
#[derive(Clone, Debug, Default)]
pub(crate) struct Values {
    pub core: Core,
    slots: Vec<Vector3<f64>>,
}

impl Values {
    /// A single number is in x.
    #[inline]
    pub(crate) fn get(&self, key: Key) -> Vector3<f64> {
        match key.home() {
            Home::Core(_) => self.core.value(key),
            Home::Slot(slot) => self.slots.get(slot).copied().unwrap_or_default(),
        }
    }

    #[inline]
    pub(crate) fn numbers_mut(&mut self, key: Key) -> &mut [f64] {
        match key.home() {
            Home::Core(range) => &mut self.core.as_mut_slice()[range],
            Home::Slot(slot) => {
                if self.slots.len() <= slot {
                    self.slots.resize(slot + 1, Vector3::zeros());
                }
                self.slots[slot].as_mut_slice()
            }
        }
    }

    pub(crate) fn set(&mut self, key: Key, value: Vector3<f64>) {
        self.numbers_mut(key).iter_mut().zip(&value).for_each(|(number, new)| *number = *new);
    }
}

/// The derivative of one number by the values.
#[derive(Clone, Debug, Default)]
pub(crate) struct Jacobian {
    pub core: Core,
    pub indexed: ArrayVec<(Key, Vector3<f64>), 5>,
}
