//! The choice of estimator, and the settings of the papers' methods.

use super::Field;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MethodSettings {
    pub name: String,
    pub mixture: MixtureSettings,
}

impl Default for MethodSettings {
    fn default() -> Self {
        Self { name: "guarded_mixture".to_owned(), mixture: MixtureSettings::default() }
    }
}

impl MethodSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let mut fields = vec![("method", Field::text(&mut self.name))];
        fields.extend(self.mixture.fields());
        fields
    }
}

/// How the weights of a beacon's hypotheses follow a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weighing {
    /// TPU: each angle's modes, summing over the other angle's.
    TotalProbability,
    /// MLU: each angle's modes, taking the likeliest of the other angle's.
    MostLikely,
    /// FHU: a weight for each hypothesis.
    FullHypotheses,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MixtureSettings {
    /// Hypotheses on each square metre of a new beacon's sphere.
    pub density_per_m2: f64,
    pub max_hypotheses: usize,
}

impl Default for MixtureSettings {
    fn default() -> Self {
        Self { density_per_m2: 0.18, max_hypotheses: 4096 }
    }
}

impl MixtureSettings {
    fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("mixture.density", Field::positive(&mut self.density_per_m2)),
            ("mixture.max_hypotheses", Field::count(&mut self.max_hypotheses, 8..=16_384)),
        ]
    }
}
