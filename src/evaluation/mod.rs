//! How good an estimate is: scores, the limit, reports and Monte Carlo studies.

pub(crate) mod compare;
pub(crate) mod report;
