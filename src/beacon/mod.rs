//! Where a beacon may be while its ranges leave several places open.

pub(crate) mod mixture;
