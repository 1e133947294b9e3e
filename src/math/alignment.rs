//! The shift and the turn about z that best lay one set of points onto another.

use nalgebra::{Complex, Isometry3, Vector3};

use super::rotation::yaw_rotation;

/// Running sums, about the first pair so that they keep their digits far from the origin.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Alignment {
    count: f64,
    origin_m: Vector3<f64>,
    sums_m: [Vector3<f64>; 2],
    products_m2: Complex<f64>,
}

fn level(point_m: Vector3<f64>) -> Complex<f64> {
    Complex::new(point_m.x, point_m.y)
}

impl Alignment {
    pub(crate) fn add(&mut self, from_m: Vector3<f64>, onto_m: Vector3<f64>) {
        if self.count == 0.0 {
            self.origin_m = from_m;
        }
        let (from_m, onto_m) = (from_m - self.origin_m, onto_m - self.origin_m);
        self.count += 1.0;
        self.sums_m = [self.sums_m[0] + from_m, self.sums_m[1] + onto_m];
        self.products_m2 += level(onto_m) * level(from_m).conj();
    }

    /// Zero of fewer than two pairs.
    pub(crate) fn turn_rad(&self) -> f64 {
        let [from_m, onto_m] = self.sums_m.map(level);
        if self.count < 2.0 {
            0.0
        } else {
            (self.products_m2 * self.count - onto_m * from_m.conj()).arg()
        }
    }

    /// In coordinates about `centre_m`. `None` of fewer than two pairs.
    pub(crate) fn transform(&self, centre_m: Vector3<f64>) -> Option<Isometry3<f64>> {
        let [from_m, onto_m] = self.sums_m.map(|sum_m| sum_m / self.count);
        let turn = yaw_rotation(self.turn_rad());
        let origin_m = self.origin_m - centre_m;
        let shift_m = origin_m + onto_m - turn * (origin_m + from_m);
        (self.count >= 2.0).then(|| Isometry3::from_parts(shift_m.into(), turn))
    }
}
