//! Where a beacon may be while its ranges leave several places open.

pub(crate) mod locator;
pub(crate) mod mixture;
pub(crate) mod multilaterate;
