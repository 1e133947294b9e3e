//! One random stream per purpose, so that changing one sensor leaves the others' noise as it was.

use nalgebra::Vector3;
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_distr::{Exp1, StandardNormal};
use rand_pcg::Pcg64Mcg;

/// New ones go at the end: a stream's number is part of its seed.
#[derive(Clone, Copy)]
pub(super) enum Stream {
    Beacons,
    Route,
    Odometry,
    Altimeter,
    RangeNoise,
    RangeFaults,
    RangeBiases,
    PairOrder,
    Multipath,
    TagErrors,
    AltimeterDips,
    Kit,
    Imu,
    ImuGaps,
    Autopilot,
    Bursts,
    Gnss,
}

pub(super) struct Random(Pcg64Mcg);

impl Random {
    pub(super) fn new(seed: u64, stream: Stream) -> Self {
        let scrambled_seed: u64 = Pcg64Mcg::seed_from_u64(seed).random();
        Self(Pcg64Mcg::seed_from_u64(scrambled_seed ^ stream as u64))
    }

    pub(super) fn normal(&mut self, sigma: f64) -> f64 {
        sigma * self.0.sample::<f64, _>(StandardNormal)
    }

    pub(super) fn normal_vector(&mut self, sigma: f64) -> Vector3<f64> {
        Vector3::from_fn(|_, _| self.normal(sigma))
    }

    pub(super) fn exponential(&mut self, mean: f64) -> f64 {
        mean * self.0.sample::<f64, _>(Exp1)
    }

    pub(super) fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.0.random::<f64>()
    }

    pub(super) fn within(&mut self, [low, high]: &[Vector3<f64>; 2]) -> Vector3<f64> {
        Vector3::from_fn(|axis, _| self.between(low[axis], high[axis]))
    }

    pub(super) fn chance(&mut self, probability: f64) -> bool {
        self.0.random::<f64>() < probability
    }

    pub(super) fn shuffle<T>(&mut self, items: &mut [T]) {
        items.shuffle(&mut self.0);
    }
}
