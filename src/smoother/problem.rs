//! What a solve is told about the fixed nodes and the sensors.

use nalgebra::Vector3;

use crate::config::{AltimeterSettings, MotionSettings};
use crate::filter::loss::Multipath;
use crate::filter::range_model::End;

/// A fixed node that has a place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Landmark {
    /// For a beacon, only its states count.
    pub end: End,
    /// Ranges to other fixed nodes would tell a mirror image apart, so they wait for this.
    pub is_verified: bool,
    /// Later ranges are left out.
    pub doubted_from_s: f64,
    pub multipath: Multipath,
}

impl Landmark {
    pub(crate) fn verified(end: End) -> Self {
        Self {
            end,
            is_verified: true,
            doubted_from_s: f64::INFINITY,
            multipath: Multipath::default(),
        }
    }

    pub(crate) fn end_at(&self, mean: &[f64]) -> End {
        let position_m = self.end.first_state.map_or(self.end.position_m, |first| {
            Vector3::from_column_slice(&mean[first..first + 3])
        });
        End { position_m, ..self.end }
    }
}

/// All that a solve needs besides the history.
pub(crate) struct Problem {
    pub motion: MotionSettings,
    pub altimeter: AltimeterSettings,
    /// By node index.
    pub landmarks: Vec<Option<Landmark>>,
    /// Node indices, distance in metres, and its variance.
    pub known_distances: Vec<([usize; 2], f64, f64)>,
}
