//! Where a beacon may be while its ranges leave several places open.

pub(crate) mod keyframes;
pub(crate) mod locator;
pub(crate) mod mixture;
pub(crate) mod multilaterate;
pub(crate) mod registration;
pub(crate) mod search;
pub(crate) mod verdict;
