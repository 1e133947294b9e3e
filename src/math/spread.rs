//! The shape of a cloud of points.

use nalgebra::{Matrix3, SymmetricEigen, Vector3};

/// A cloud is flat if it is thinner than this, or than this share of its width.
const FLAT_M: f64 = 0.1;
const FLAT_SHARE: f64 = 0.02;
/// Of a large cloud, only the width of about this many points counts, since no more are heard at once.
const HEARD_POINTS: f64 = 16.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spread {
    pub centroid_m: Vector3<f64>,
    /// Thinnest first, without z in a planar problem, whose last entry repeats the widest.
    pub axes: [Vector3<f64>; 3],
    pub sigmas_m: [f64; 3],
    count: f64,
}

impl Spread {
    pub(crate) fn of(points_m: impl Iterator<Item = Vector3<f64>> + Clone, planar: bool) -> Self {
        let count = points_m.clone().count().max(1) as f64;
        let centroid_m = points_m.clone().sum::<Vector3<f64>>() / count;
        let offsets_m = points_m.map(|point_m| point_m - centroid_m);
        let first_m = offsets_m.clone().next().unwrap_or_default();
        let mut scatter: Matrix3<f64> = offsets_m.map(|it| it * it.transpose() / count).sum();
        if planar {
            scatter[(2, 2)] = -1.0;
        }
        let eigen = SymmetricEigen::new(scatter);
        let mut order = [0, 1, 2];
        order.sort_by(|&a, &b| eigen.eigenvalues[a].total_cmp(&eigen.eigenvalues[b]));
        if planar {
            order = [order[1], order[2], order[2]];
        }
        // An eigenvector's sign is arbitrary. This one turns with the cloud.
        let leaning_m = Vector3::z() + 1e-3 * first_m + 1e-6 * Vector3::z().cross(&first_m);
        let signed = |axis: Vector3<f64>| axis * axis.dot(&leaning_m).signum();
        Self {
            centroid_m,
            count,
            axes: order.map(|axis| signed(eigen.eigenvectors.column(axis).into())),
            sigmas_m: order.map(|axis| eigen.eigenvalues[axis].max(0.0).sqrt()),
        }
    }

    /// Whether ranges from the cloud leave a mirror image.
    pub(crate) fn is_flat(&self) -> bool {
        let width_m = self.sigmas_m[2] * (HEARD_POINTS / self.count).min(1.0).sqrt();
        self.sigmas_m[0] < FLAT_M.max(FLAT_SHARE * width_m)
    }

    /// Whether they leave one that only precise ranges tell from the truth.
    pub(crate) fn is_nearly_flat(&self) -> bool {
        self.sigmas_m[0] < (1.5 * FLAT_M).max(3.0 * FLAT_SHARE * self.sigmas_m[2])
    }

    /// Whether ranges from a cloud in space leave a whole circle.
    pub(crate) fn is_line(&self) -> bool {
        self.sigmas_m[1] < FLAT_M.max(FLAT_SHARE * self.sigmas_m[2])
    }

    /// How far a point is from the plane (or, in 2D, the line) that the cloud lies nearest to.
    pub(crate) fn height_m(&self, point_m: Vector3<f64>) -> f64 {
        self.axes[0].dot(&(point_m - self.centroid_m))
    }

    /// The image of a point in that plane.
    pub(crate) fn mirror(&self, point_m: Vector3<f64>) -> Vector3<f64> {
        point_m - 2.0 * self.axes[0] * self.height_m(point_m)
    }
}

pub(crate) fn largest_sigma(covariance: &Matrix3<f64>) -> f64 {
    covariance.symmetric_eigenvalues().max().max(0.0).sqrt()
}

/// Zero of nothing.
pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    let middle = values.len() / 2;
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(middle, f64::total_cmp).1 }
}

/// Whether a mirror image lays the first place of each pair onto the second better than a turn about z does.
pub(crate) fn are_mirrored(places_m: &[[Vector3<f64>; 2]]) -> bool {
    let mean_m = [0, 1].map(|it| {
        places_m.iter().map(|pair| pair[it]).sum::<Vector3<f64>>() / places_m.len().max(1) as f64
    });
    let products_m2 =
        places_m.iter().map(|[a, b]| (a - mean_m[0]).xy() * (b - mean_m[1]).xy().transpose());
    products_m2.sum::<nalgebra::Matrix2<f64>>().determinant() < 0.0
}
