//! The estimators and their parts. `slam` is the default method, and `bank` runs its hypotheses.

pub(crate) mod bank;
pub(crate) mod ekf;
pub(crate) mod methods;
pub(crate) mod mixture;
pub(crate) mod models;
pub(crate) mod search;
pub(crate) mod slam;
pub(crate) mod state;
pub(crate) mod window;

#[cfg(feature = "bench")]
pub mod kernels;
