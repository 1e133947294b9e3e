//! Where measurements and a stored map come from.

use super::Field;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct InputSettings {
    /// Empty for no map.
    pub map_to_load: String,
}

impl InputSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![("map.load", Field::text(&mut self.map_to_load))]
    }
}
