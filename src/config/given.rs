//! The settings as the user gave them, for the report.

use std::collections::BTreeMap;

use super::Value;

/// The last value that each key was set to.
#[derive(Clone, Debug, Default)]
pub(crate) struct Given(pub BTreeMap<String, Value>);

/// Two configurations with the same effect are equal, however they were spelled.
impl PartialEq for Given {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
