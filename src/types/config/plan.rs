//! Where a survey may fly, and when it is done.

use nalgebra::Vector3;

use super::{ConfigError, Field, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PlanSettings {
    min_m: Option<Vector3<f64>>,
    max_m: Option<Vector3<f64>>,
    /// Along the longest axis of each beacon's covariance.
    pub sigma_m: f64,
}

impl Default for PlanSettings {
    fn default() -> Self {
        Self { min_m: None, max_m: None, sigma_m: 0.15 }
    }
}

impl PlanSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let corner = |value: &Value| value.point().map(Some);
        vec![
            ("plan.min", Field::with(&mut self.min_m, corner)),
            ("plan.max", Field::with(&mut self.max_m, corner)),
            ("plan.sigma", Field::positive(&mut self.sigma_m)),
        ]
    }

    /// The lowest and the highest corner.
    pub(crate) fn box_m(&self) -> Option<[Vector3<f64>; 2]> {
        Some([self.min_m?, self.max_m?])
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let refuse = |key, cause| Err(ConfigError::bad_value(key, cause));
        match (self.min_m, self.max_m) {
            (Some(_), None) => refuse("plan.min", "needs `plan.max`, the box's other corner"),
            (None, Some(_)) => refuse("plan.max", "needs `plan.min`, the box's other corner"),
            (Some(min_m), Some(max_m)) if !(min_m.xy() < max_m.xy() && min_m.z <= max_m.z) => {
                refuse("plan.min", "must be below `plan.max` in x and y, and not above it in z")
            }
            _ => Ok(()),
        }
    }
}
