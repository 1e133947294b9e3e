//! How a vehicle takes part in a fleet.

use super::{Field, MAX_NODES, Value, is_valid_id};
use crate::types::measurement::NodeId;

const LEAST_BYTES_PER_S: f64 = 2000.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FleetSettings {
    /// Empty for no fleet.
    pub topic: String,
    pub bytes_per_s: f64,
    /// The radios on the fleet's vehicles, where they are known beforehand.
    pub tags: Option<Vec<NodeId>>,
}

impl Default for FleetSettings {
    fn default() -> Self {
        Self { topic: String::new(), bytes_per_s: 16_000.0, tags: None }
    }
}

impl FleetSettings {
    pub(super) fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        let rate = |value: &Value| match value.number()? {
            rate if rate >= LEAST_BYTES_PER_S => Ok(rate),
            rate => {
                Err(format!("must be at least {LEAST_BYTES_PER_S} bytes a second, found {rate}"))
            }
        };
        vec![
            ("fleet.topic", Field::text(&mut self.topic)),
            ("fleet.max_rate", Field::with(&mut self.bytes_per_s, rate)),
            ("fleet.tags", Field::with(&mut self.tags, ids)),
        ]
    }
}

fn ids(value: &Value) -> Result<Option<Vec<NodeId>>, String> {
    let id = |item: &Value| item.text().ok().filter(|id| is_valid_id(id)).map(NodeId::from);
    let ids = match value {
        Value::List(items) if items.len() <= MAX_NODES => items.iter().map(id).collect(),
        _ => None,
    };
    let ids: Vec<NodeId> = ids.ok_or_else(|| format!("expected a list of ids, found {value}"))?;
    Ok((!ids.is_empty()).then_some(ids))
}
