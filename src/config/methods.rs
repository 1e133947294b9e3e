//! The choice of estimator, and the settings of the papers' methods.

use super::Field;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MethodSettings {
    pub name: String,
}

impl Default for MethodSettings {
    fn default() -> Self {
        Self { name: "guarded_mixture".to_owned() }
    }
}

impl MethodSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![("method", Field::text(&mut self.name))]
    }
}
