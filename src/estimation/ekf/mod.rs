//! The live filter: a Gaussian over keys, and the navigator that carries it through time.

mod cross_check;
mod filter;
mod navigator;
mod strapdown;

pub(crate) use filter::Ekf;
pub(crate) use navigator::Navigator;
