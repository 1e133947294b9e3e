//! Work on a site's map: joining maps, sharing them in a fleet, and planning a survey.

pub(crate) mod fleet;
pub(crate) mod merge;
pub(crate) mod plan;
